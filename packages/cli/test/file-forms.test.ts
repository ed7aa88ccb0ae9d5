import { gzipSync } from 'node:zlib'
import iconv from 'iconv-lite'
import { describe, expect, test } from 'vitest'
import type { ImportOptions } from '../src/index.js'
import { importBytes } from './import-text.js'

const key = '{country}/{name}'
const csv = 'country,name,zip\nFR,Orléans,007\nDE,Köln €,50667\n'
const objects = [
  { country: 'FR', name: 'Orléans', zip: '007' },
  { country: 'DE', name: 'Köln €', zip: '50667' },
]
const jsonl = objects.map((row) => `${JSON.stringify(row)}\n`).join('')
const clean = { 'FR/Orléans': JSON.stringify(objects[0]), 'DE/Köln €': JSON.stringify(objects[1]) }
const marked = (text: string, encoding: string) => iconv.encode(text, encoding, { addBOM: true })

describe("gives the clean file's result for", () => {
  const forms: [string, string | Buffer, ImportOptions?][] = [
    ['plain CSV', csv],
    ['a UTF-8 byte-order mark', `\ufeff${csv}`],
    ['a mark before a quoted header', `\ufeff${csv.replace('country', '"country"')}`],
    ['UTF-16LE', marked(csv, 'utf-16le')],
    ['UTF-16BE', marked(csv, 'utf-16be')],
    ['UTF-16LE without a mark', iconv.encode(csv, 'utf-16le')],
    ['UTF-16BE without a mark', iconv.encode(csv, 'utf-16be')],
    ['UTF-32', marked(csv, 'utf-32le')],
    ['Windows-1252, when named', iconv.encode(csv, 'windows-1252'), { encoding: 'windows-1252' }],
    ['a mark that contradicts --encoding', `\ufeff${csv}`, { encoding: 'windows-1252' }],
    ['semicolons', csv.replaceAll(',', ';')],
    ['tabs', csv.replaceAll(',', '\t')],
    ['tabs, when named', csv.replaceAll(',', '\t'), { format: 'tsv' }],
    ['bars', csv.replaceAll(',', '|')],
    ['another delimiter, when named', csv.replaceAll(',', ':'), { delimiter: ':' }],
    ["a spreadsheet's sep= line", `sep=:\n${csv.replaceAll(',', ':')}`],
    ['a space after each delimiter', csv.replaceAll(',', ', ').replace('Orléans, 007', '"Orléans","007"')],
    ['a delimiter at the end of each line', csv.replaceAll('\n', ',\n')],
    ['CRLF', csv.replaceAll('\n', '\r\n')],
    ['CR', csv.replaceAll('\n', '\r')],
    ['mixed line ends', csv.replace('\n', '\r\n').replace('007\n', '007\r')],
    ['no last line end', csv.trimEnd()],
    ['blank rows', `\n\n${csv.replaceAll('\n', '\n\n,,\n  \n')}`],
    ['a title', `Places, by country\n${csv}`],
    ['a title padded with delimiters', `Places,,\nAs of today,,\n,,\n${csv}`],
    ['a title with an open quote', `"Places\n${csv}`],
    ['a wide title and a blank line', `a,b,c,d,e\n\n${csv}`],
    ['a wide title, with the header named', `a,b,c,d,e\n${csv}`, { headerLine: 2 }],
    ['padded column names', csv.replace('country,name,zip', ' country , name\u00a0,zip ')],
    ['a template in another case', csv, { key: '{Country}/{ NAME }' }],
    ['JSON Lines', jsonl],
    ['JSON Lines with a mark, CRLF and blank lines', `\ufeff${jsonl.replaceAll('\n', '\r\n\r\n')}`],
    ['JSON Lines in a .json file', jsonl, { fileName: 'places.json' }],
    ['JSON with escapes', jsonl.replace('é', '\\u00e9')],
    ['a JSON array', JSON.stringify(objects)],
    ['an indented JSON array in UTF-16', marked(JSON.stringify(objects, null, 2), 'utf-16le')],
    ['indented objects one after another', objects.map((row) => JSON.stringify(row, null, 2)).join('\n')],
  ]
  test.each(forms)('%s', async (...[, file, options]) => {
    for (const pieceBytes of [1, 65_536]) {
      const { rows, error } = await importBytes(file, { key, ...options }, pieceBytes)
      expect({ rows, error }).toEqual({ rows: clean, error: undefined })
    }
  })
})

describe('stores', () => {
  const cases: [string, string, ImportOptions, Record<string, string>][] = [
    ['column names as the file spells them', 'ID,Name\n1,a\n', { key: '{id}' }, { 1: '{"ID":"1","Name":"a"}' }],
    ['quoted breaks', 'k,v\r\na,"1\r\n2\n""3"", 4"\r\n', { key: '{k}', value: 'V' }, { a: '1\r\n2\n"3", 4' }],
    ['decimal commas', 'k;v\na;1,5\n', { key: '{k}', value: 'v' }, { a: '1,5' }],
    ['padding in cells', 'k, v\na,  1 \nb,2\n', { key: '{k}', value: 'v' }, { a: '  1 ', b: '2' }],
    ['quotes as text', 'k\tv\na\t5" nail\n', { key: '{k}', value: 'v', quotes: false }, { a: '5" nail' }],
    [
      'an inch mark beside quoted cells',
      'k,v\na,"x, y"\nb,5" long\nc,"""z"" 6"""\n',
      { key: '{k}', value: 'v' },
      { a: 'x, y', b: '5" long', c: '"z" 6"' },
    ],
    ['one column', 'word\na b\nword\n', { key: '{word}', value: 'word' }, { 'a b': 'a b', word: 'word' }],
    ['rows under a title that names a column', 'Name\nname,n\na,1\n', { key: '{name}', value: 'n' }, { a: '1' }],
    ['a column without a name', ',k\n0,a\n', { key: '{k}' }, { a: '{"column1":"0","k":"a"}' }],
    ['a column named __proto__', 'k,__proto__\na,b\n', { key: '{k}' }, { a: '{"k":"a","__proto__":"b"}' }],
    ['braces in a template', 'k,v\na,1\n', { key: '{{{k}}}', value: 'v' }, { '{a}': '1' }],
    ['key and value columns with no flags', 'Key,Value\na,1\n', {}, { a: '1' }],
    ['the row, if it has more than key and value', '{"key":"a","n":1}', {}, { a: '{"key":"a","n":1}' }],
    ['lines', ' a,b \r\n\r\n"c\n', { format: 'lines' }, { ' a,b ': '', '"c': '' }],
    ['nothing from an empty file', '', {}, {}],
    [
      'the digits of big numbers',
      '[{ "id": 12345678901234567890, "x": [1.10, 1e400], "s": "} \\" {" }]',
      { key: '{id}' },
      { '12345678901234567890': '{"id":12345678901234567890,"x":[1.10,1e400],"s":"} \\" {"}' },
    ],
    [
      'nested fields',
      '{"a":{"n":1,"b":{"n":9007199254740993}},"n":true}',
      { key: '{a.b.n}/{n}', value: 'a' },
      { '9007199254740993/true': '{"n":1,"b":{"n":9007199254740993}}' },
    ],
  ]
  test.each(cases)('%s', async (_name, file, options, expected) => {
    const { rows, error } = await importBytes(file, options)
    expect({ rows, error }).toEqual({ rows: expected, error: undefined })
  })
})

describe('names the line, the cause and the way out of', () => {
  const cases: [string, string | Buffer, ImportOptions, RegExp][] = [
    ['a code page', iconv.encode(csv, 'windows-1252'), { key }, /^line 2: .*--encoding windows-1252/],
    ['a byte outside the code page', Buffer.from('k\n\x81', 'latin1'), { encoding: 'cp1252' }, /^line 2: .*cp1252/],
    ['a character cut short', Buffer.from('key\r\n\xc3', 'latin1'), {}, /^line 2: .*not valid utf-8/],
    ['an unknown encoding', csv, { encoding: 'runes' }, /--encoding is unknown/],
    ['a compressed file', gzipSync(csv), {}, /gunzip/],
    ['a backup', Buffer.from('rangewave backup\n\0\0\0\x01\xff', 'latin1'), {}, /rangewave restore/],
    ['no key', csv, {}, /^line 1: no column "key" among "country", "name", "zip".*--key/],
    [
      'a column that only a row names',
      'id,kind\n1,town\n2,city\n3,x\n',
      { key: '{city}' },
      /^line 1: no column "city"/,
    ],
    ['two columns of one name', 'k,a,a\n', { key: '{k}' }, /^line 1: two columns are named "a"/],
    ['names that differ by case', 'ID,Id\n1,2\n', { key: '{id}' }, /^line 1: "id" could mean "ID", "Id".*--key/],
    ['a short row', `T\n${csv}"a\r\nb",c,d\nx\n`, { key }, /^line 7: .*1 cell .*Wrote 3 rows, through line 5/],
    ['a long row', `${csv}a,b,c,d\n`, { key }, /^line 4: .*4 cells .*--delimiter/],
    ['an open quote', `${csv}a,"b,c\nd,e,f\n`, { key }, /^line 4: a quote never closes.*--no-quotes/],
    ['an open quote that a later one ends', 'key,v\n1,"a\n2,"b"\n', {}, /^line 2: a quote .*Nothing was written/],
    ['text after a closing quote', 'key,v\n1,a\n2,"b" c\n', {}, /^line 3: a quote .*--no-quotes.*Wrote 1 row/],
    ['a space before an opening quote', 'key,v\n1,a\n2, "b"\n', {}, /^line 3: a quote .*--no-quotes/],
    ['a row without a key', `${csv},,1\n`, { key }, /^line 4: the row has no key in "country", "name"/],
    ['a long key', `key\n${'k'.repeat(4097)}\n`, {}, /^line 2: a key of 4097 bytes/],
    ['a big value', `key,value\nk,${'v'.repeat(2 ** 20 + 1)}`, {}, /^line 2: a value of 1048577 bytes/],
    ['an endless line', 'k'.repeat(9 * 2 ** 20), { format: 'lines' }, /^line 1: .*over 8 MiB/],
    ['broken JSON Lines', `${jsonl}\n{"a":\n${jsonl}`, { key }, /^line 4: .*not valid JSON.*Wrote 2 rows/],
    ['a missing field', `${jsonl}{"country":"GR"}`, { key }, /^line 3: "name" is missing/],
    ['a row that is no object', '[\n{"key":"a"},\n7]', {}, /^line 3: found "7"/],
    ['a missing comma', '[{"key":"a"}\r{"key":"b"}]', {}, /^line 2: found "{" where ","/],
    ['an array cut short', '[{"key":"a"},\n', {}, /^line 2: .*no closing.*Wrote 1 row/],
    ['half a surrogate pair', '{"key":"\\ud800"}', {}, /^line 1: .*surrogate/],
    ['a broken UTF-16 line', marked('a\nb\ud800c\n', 'utf-16le'), { format: 'lines' }, /^line 2: .*surrogate/],
    ['a broken UTF-16 row', marked('{"key":"a","n":"\ud800"}', 'utf-16le'), {}, /^line 1: .*surrogate/],
    ['bad base64', '{"key":"*","keyEncoding":"base64","value":""}', {}, /^line 1: .*not base64/],
    ['a template without a column', csv, { key: 'name' }, /"\{name\}"/],
    ['a stray brace', csv, { key: '{name' }, /stray "\{"/],
  ]
  test.each(cases)('%s', async (_name, file, options, message) => {
    expect((await importBytes(file, options)).error).toMatch(message)
  })
})

test.each([
  ['CSV', 'key,value\r\n', (n: number) => `é${n},"a\r\n😀"\r\n`, 60_002],
  ['JSON Lines', '', (n: number) => `{"key":"é${n}","value":"a\\r\\n😀"}\r\n`, 30_001],
  ['JSON', '[', (n: number) => `{"key":"é${n}",\r\n"value":"a\\r\\n😀"},`, 30_001],
])('a long %s file is read across pieces, and written up to its bad row', async (_name, head, row, badLine) => {
  const file = `${head}${Array.from({ length: 30_000 }, (_, n) => row(n)).join('')}bad`
  const { rows, error } = await importBytes(file, {}, 1009)
  expect(error).toMatch(new RegExp(`^line ${badLine}: .*Wrote 30,000 rows`))
  expect(rows).toEqual(Object.fromEntries(Array.from({ length: 30_000 }, (_, n) => [`é${n}`, 'a\r\n😀'])))
})
