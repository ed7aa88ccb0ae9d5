import { Readable } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import { RangewaveError } from '@rangewave/protocol'
import { expect, test } from 'vitest'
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
