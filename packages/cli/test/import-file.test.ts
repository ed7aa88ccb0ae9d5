import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import { RangewaveError } from '@rangewave/protocol'
import { expect, onTestFinished, test, vi } from 'vitest'
import { describeWarning } from '../src/files/import-warnings.js'
import { KeyTally } from '../src/files/key-tally.js'
import { importFile } from '../src/index.js'
import { importBytes } from './import-text.js'

function table(rows: number, keyOf: (row: number) => string) {
  return Readable.from([
    Buffer.from(`key,value\n${Array.from({ length: rows }, (_, n) => `${keyOf(n)},${n}\n`).join('')}`),
  ])
}

test('reports the rows that shared a key, of which the last wins', async () => {
  const { report, rows } = await importBytes('key,value\na,1\nb,2\n\na,3\na,4\n')
  expect(rows).toEqual({ a: '4', b: '2' })
  expect(report).toEqual({
    rowsRead: 4,
    keysWritten: 2,
    duplicates: 2,
    duplicateExamples: [
      { earlier: { row: 1, line: 2 }, later: { row: 3, line: 5 } },
      { earlier: { row: 3, line: 5 }, later: { row: 4, line: 6 } },
    ],
    warnings: [],
  })
})

test.each([
  ['rows that stray quotes join', 'key\tt\tn\na\t"Open\t1\nb\tB\t2\r\nc\t12"\t3\nd\tD\t4\n', 'joinedLines', [2]],
  ['a row that a quote joins to the header', 'key,"v\na,5"\nb,6\n', 'joinedLines', [1]],
  [
    'whole rows among pairs',
    '{"key":"a","value":null}\n{"key":"b","value":"x"}\n{"key":"c","value":"y","ttl":3}',
    'storedWhole',
    [1, 3],
  ],
  ['a version that is not stored', 'key,value,Version\na,1,\nb,2,1.4\n', 'droppedVersion', [3]],
  ['a key of spaces, as export writes it', 'key,value\n" ",\n"",""\n , \na,1\n', 'skippedSpaces', [2]],
])('warns of %s', async (_name, file, kind, lines) => {
  expect((await importBytes(file)).report?.warnings).toEqual([{ kind, rows: lines.length, lines }])
})

test.each([
  ['an address on two lines', 'key,address,zip\na,"1 High St\nLeeds, UK",LS1\n', {}],
  ['quotes that are declared text', 'key\tt\na\t"Open\nb\t12"\n', { quotes: false }],
  ['rows that are all stored whole', '{"key":"a","n":1}\n{"key":"b"}', {}],
  ['mixed rows under --key', '{"key":"a","value":"x"}\n{"key":"b"}', { key: '{key}' }],
])('does not warn of %s', async (_name, file, options) => {
  expect((await importBytes(file, options)).report?.warnings).toEqual([])
})

test('a warning counts every row, and names the first five', async () => {
  const { report } = await importBytes(`{"key":"a","value":""}\n${'{"key":"b"}\n'.repeat(7)}`)
  expect(report?.warnings.map(describeWarning)).toEqual([
    expect.stringMatching(/^Warning: 7 rows \(lines 2, 3, 4, 5, 6, …\) .*--value value/),
  ])
})

test('a temporary folder that cannot be written is named, with what was imported', async () => {
  vi.stubEnv('TMPDIR', join(tmpdir(), 'rangewave-no-such-folder'))
  onTestFinished(() => void vi.unstubAllEnvs())
  await expect(
    importFile(
      { async putMany() {} },
      table(300, () => 'same'),
    ),
  ).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringMatching(/^cannot write in the temporary folder .*no-such-folder: .*TMPDIR.*again is safe$/),
  })
})

test('a slow batch never overwrites a later row, while other batches overlap', async () => {
  const stored = new Map<string, string>()
  let calls = 0
  let inFlight = 0
  let inFlightMax = 0
  const sink = {
    async putMany(rows: { key: Uint8Array; value: Uint8Array }[]) {
      inFlightMax = Math.max(inFlightMax, ++inFlight)
      await setTimeout(calls++ === 0 ? 200 : 1)
      for (const { key, value } of rows) stored.set(String(key), String(value))
      inFlight--
    },
  }
  await importFile(
    sink,
    table(30_000, (n) => (n === 0 || n === 5000 ? 'twice' : `k${n}`)),
  )
  expect(stored.get('twice')).toBe('5000')
  expect(stored.size).toBe(29_999)
  expect(inFlightMax).toBe(4)
})

test('a failed write keeps its code, and claims only the rows before it', async () => {
  let calls = 0
  const sink = {
    async putMany() {
      if (++calls === 2) throw new RangewaveError('UNAVAILABLE', 'no peer answers')
    },
  }
  await expect(importFile(sink, table(30_000, String))).rejects.toMatchObject({
    code: 'UNAVAILABLE',
    message: 'no peer answers. Wrote at least 2,000 rows, through line 2001; importing again is safe',
  })
})

test('the tally is exact once it has spilled to disk, also in a bucket that takes several passes', () => {
  const tally = new KeyTally()
  for (let n = 0; n < 400_000; n++) tally.add(n >= 330_000 ? 'hot' : `key/${n % 300_000}`, n + 1)
  const { replaced, examples } = tally.count()
  tally.close()
  expect(replaced).toBe(30_000 + 69_999)
  expect(examples.map(({ earlier, later }) => [earlier.line, later.line])).toEqual(
    [1, 2, 3, 4, 5].map((line) => [line, line + 300_000]),
  )
})
