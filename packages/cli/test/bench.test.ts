import { expect, test } from 'vitest'
import { RangewaveError } from '@rangewave/protocol'
import { seededRandom } from '@rangewave/sim'
import { DataSet, measure, MIXES } from '../src/bench/index.js'

const RECORDS = 2000

/** The keys that 5,000 operations of a mix touch, by kind of call. */
async function touched(name: keyof typeof MIXES) {
  const calls = { loaded: [] as string[], get: [] as string[], put: [] as string[], scan: [] as number[] }
  const target = {
    putMany: async (rows: { key: string }[]) => calls.loaded.push(...rows.map(({ key }) => key)),
    get: async (key: string) => calls.get.push(key) > 0,
    put: async (key: string) => calls.put.push(key),
    async scan(from: string, before: string, limit: number) {
      const rows = Math.min(limit, calls.loaded.filter((key) => key >= from && key < before).length)
      calls.scan.push(rows)
      return rows
    },
  }
  const data = new DataSet('bench-000/', RECORDS, 100, seededRandom(1))
  await data.load(target)
  const operation = data.operations(target, MIXES[name])
  for (let done = 0; done < (name === 'scan' ? 500 : 5000); done++) await operation()
  calls.loaded.sort()
  return calls
}

test('keys are distinct and 16 bytes, and a mix keeps its shares', async () => {
  const { loaded, get, put } = await touched('d')
  expect(new Set([...loaded, ...put]).size).toBe(RECORDS + put.length)
  expect(new Set(loaded.map((key) => key.length))).toEqual(new Set([16]))
  expect(get.length / 5000).toBeCloseTo(0.95, 1)
})

test('stock YCSB scatters its hot keys, and the hot variant keeps them side by side', async () => {
  const shareOfFirstTwentieth = ({ loaded, get }: Awaited<ReturnType<typeof touched>>) =>
    get.filter((key) => key <= loaded[RECORDS / 20]!).length / get.length
  const zipfian = await touched('c')
  expect(zipfian.get.filter((key) => key === zipfian.loaded[0]).length / 5000).toBeCloseTo(0.12, 1)
  expect(shareOfFirstTwentieth(zipfian)).toBeLessThan(0.25)
  expect(shareOfFirstTwentieth(await touched('hot'))).toBeGreaterThan(0.85)
})

test('a scan of 100 gets its 100 rows, except at the end of the keys', async () => {
  const { scan } = await touched('scan')
  expect(scan.filter((rows) => rows === 100).length / scan.length).toBeGreaterThan(0.92)
})

test('at a fixed rate, every operation that is due is made, and failures are counted apart', async () => {
  let calls = 0
  const operation = async () => {
    if (++calls % 2 === 0) throw new RangewaveError('UNAVAILABLE', 'down')
  }
  expect(await measure(operation, { durationMs: 100, inFlight: 20, rate: 200 })).toMatchObject({
    operations: 10,
    errors: 10,
  })
})
