import { parse } from 'csv-parse/sync'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { CSV_HEADER, csvLine, jsonLine, textLine } from '../src/files/entry-formats.js'
import { importBytes } from './import-text.js'

const CONTROLS = [0, 7, 8, 13, 27, 0x7f, 0x85, 0x9b, 0x9d, 0x61c, 0x200f, 0x2028, 0x202e, 0x2066, 0x2069].map((code) =>
  String.fromCharCode(code),
)
const entry = (key: string | Buffer, value: string | Buffer) => ({ key: Buffer.from(key), value: Buffer.from(value) })

test('an export comes back byte for byte through an import without options', async () => {
  const unit = fc.constantFrom(...CONTROLS, ...'\ufeff\ufffd\n\t "\\{}é😀')
  const bytes = fc
    .oneof(fc.uint8Array(), fc.string({ unit }), fc.string({ unit: 'binary' }))
    .map((input) => Buffer.from(input).toString('hex'))
  const store = fc.dictionary(
    bytes.filter((hex) => hex !== ''),
    bytes,
  )
  await fc.assert(
    fc.asyncProperty(store, fc.integer({ min: 1, max: 200 }), async (rows, pieceBytes) => {
      const lines = Object.entries(rows).map(([k, v]) => jsonLine(entry(Buffer.from(k, 'hex'), Buffer.from(v, 'hex'))))
      const { stored, error } = await importBytes(lines.join(''), {}, pieceBytes)
      expect({ stored, error }).toEqual({ stored: new Map(Object.entries(rows)), error: undefined })
    }),
    { seed: 1, numRuns: 200 },
  )
})

test('the largest entry comes back, with every byte escaped', async () => {
  const [key, value] = ['\x01'.repeat(4096), '\x02'.repeat(2 ** 20)]
  expect((await importBytes(jsonLine(entry(key, value)))).rows).toEqual({ [key]: value })
})

test.each([jsonLine, textLine, csvLine])('%o lets no control character through', (format) => {
  for (const control of CONTROLS) expect(format(entry(`a${control}`, `${control}b`))).toMatch(/^[\t -~]*\n$/)
  expect(format(entry(Buffer.from([0x9b]), Buffer.from([0xff, 0x1b])))).toMatch(/^[\t -~]*\n$/)
})

test('text shows what it escapes, and keeps one entry on one line', () => {
  expect(textLine(entry('a\tb', Buffer.concat([Buffer.from('é\n\x1b\u202e'), Buffer.from([0xff])])))).toBe(
    'a\\tb\té\\n\\x1b\\u202e\\xff\n',
  )
})

test('CSV cells do not become formulas, and numbers stay numbers', () => {
  const cell = (text: string) => parse(csvLine(entry(text, text)))
  for (const text of ['=1+1', '+A1', '-1+A1', '@SUM(A1)', ' =1', '\t1', '=A("x","y")']) {
    expect(cell(text)).toEqual([[`'${text}`, `'${text}`]])
  }
  for (const text of ['-1.5', 'a=b', 'a,"b"\nc']) expect(cell(text)).toEqual([[text, text]])
})

test('a CSV cell counts as changed just if it reads back as other bytes', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'=@-1a,"\' \\\t\n\r\x1bé') })
  const property = fc.asyncProperty(fc.oneof(text, fc.uint8Array()), async (input) => {
    const value = Buffer.from(input)
    let changes = 0
    const line = csvLine(entry('k', value), () => changes++)
    const { stored } = await importBytes(CSV_HEADER + line)
    expect(changes).toBe(stored.get('6b') === value.toString('hex') ? 0 : 1)
  })
  await fc.assert(property, { seed: 1, numRuns: 300 })
})
