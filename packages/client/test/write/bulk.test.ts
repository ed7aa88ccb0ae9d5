import { describe, expect, test } from 'vitest'
import { type Mutation, RangewaveError, SPANS_RANGES } from '@rangewave/protocol'
import { writeMany } from '../../src/write/bulk.js'

const keyAt = (index: number) => String(index).padStart(6, '0')
const newCall = () => ({ startMs: 0, deadlineMs: Infinity })
const rowsOf = (length: number, bytes = 1) =>
  Array.from({ length }, (_, index) => ({ key: keyAt(index), value: new Uint8Array(bytes) }))

/** Two ranges that answer all waiting writes in one round, after their boundary has walked by `step` keys. */
function ranges(boundary: number, step: number, failure: (rows: readonly Mutation[]) => unknown = () => undefined) {
  const seen = { rounds: 0, written: [] as string[], refusedRows: 0, bytesAtOnceMax: 0 }
  let round: { over: Promise<void>; bytes: number } | undefined
  const end = () => {
    round = undefined
    seen.rounds++
    boundary += step
  }
  const writer = {
    boundaryAfter: (key: string) => (key < keyAt(boundary) ? keyAt(boundary) : '\u0100'),
    async write(rows: readonly Mutation[]) {
      round ??= { over: new Promise(setImmediate).then(end), bytes: 0 }
      for (const { value } of rows) round.bytes += value!.length
      seen.bytesAtOnceMax = Math.max(seen.bytesAtOnceMax, round.bytes)
      await round.over
      if (failure(rows)) throw failure(rows)
      if (rows[0]!.key < keyAt(boundary) && rows.at(-1)!.key >= keyAt(boundary)) {
        seen.refusedRows += rows.length
        return SPANS_RANGES
      }
      return seen.written.push(...rows.map(({ key }) => key))
    },
  }
  return { writer, seen }
}

describe('writeMany', () => {
  test('takes one round where no boundary moves', async () => {
    const { writer, seen } = ranges(1234, 0)
    await writeMany(writer, rowsOf(2000), newCall)
    expect(seen).toMatchObject({ rounds: 1, refusedRows: 0 })
  })

  test.each([1, -1, 7, -7, 40, -40])('outruns a boundary that walks %i keys in each round', async (step) => {
    const { writer, seen } = ranges(1000, step)
    const rows = rowsOf(2000)
    await writeMany(writer, rows, newCall)
    expect(seen.written.sort()).toEqual(rows.map(({ key }) => key))
    expect(seen.refusedRows).toBeGreaterThan(0)
    expect(seen.refusedRows).toBeLessThan(300)
    expect(seen.rounds).toBeLessThanOrEqual(3)
  })

  test('keeps few large values in flight', async () => {
    const { writer, seen } = ranges(0, 0)
    await writeMany(writer, rowsOf(40, 2 ** 20), newCall)
    expect(seen.bytesAtOnceMax).toBe(8 * 2 ** 20)
  })

  test('starts no part after a failure, though the parts beside it are still under way', async () => {
    const { writer, seen } = ranges(0, 0, ([row]) => row!.key === keyAt(0) && new RangewaveError('UNAVAILABLE', 'down'))
    const slow = async (rows: readonly Mutation[]) => {
      for (let round = 0; round < 5 && rows[0]!.key === keyAt(250); round++) await new Promise(setImmediate)
      return writer.write(rows)
    }
    const done = writeMany({ ...writer, write: slow }, rowsOf(50_000), newCall)
    await expect(done).rejects.toThrow('some rows may have been written: down')
    expect(seen.written).toHaveLength(8000 - 250)
  })

  test('says that nothing happened only if no part was written or is in doubt', async () => {
    const codeWith = (first: string | undefined, others: string | undefined) => {
      const { writer } = ranges(0, 0, ([row]) => {
        const code = row!.key === keyAt(0) ? first : others
        return code && new RangewaveError(code as never, 'it failed')
      })
      return writeMany(writer, rowsOf(600), newCall).catch(({ code }) => code)
    }
    expect(await codeWith('UNAVAILABLE', 'UNAVAILABLE')).toBe('UNAVAILABLE')
    expect(await codeWith('UNAVAILABLE', undefined)).toBe('OUTCOME_UNKNOWN')
    expect(await codeWith('UNAVAILABLE', 'OUTCOME_UNKNOWN')).toBe('OUTCOME_UNKNOWN')
  })
})
