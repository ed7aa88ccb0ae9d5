import fc from 'fast-check'
import { expect, test } from 'vitest'
import {
  boundaryAfter,
  clip,
  Commits,
  EVERYTHING,
  extentOf,
  extentsOf,
  partWithin,
  SIDES,
  type Table,
} from '../src/index.js'

const unusedTable = { put() {}, delete() {} } as unknown as Table
const key = fc.string({ unit: fc.constantFrom(...'abcd'), minLength: 1, maxLength: 3 })
const span = fc.uniqueArray(key, { minLength: 2, maxLength: 2 }).map((ends) => {
  const [lo, hi] = ends.sort()
  return { lo: lo!, hi: hi! }
})
const rwSet = fc.record({
  writes: fc
    .uniqueArray(key, { maxLength: 6 })
    .map((keys) => keys.sort().map((key) => ({ key, value: Buffer.alloc(key.length * 9) }))),
  reads: fc.constant([]),
  spans: fc.array(span, { maxLength: 1 }),
})

// Replicas of every release must cut a piece at the same key.
test('a piece ends where it would if every part were weighed', () =>
  fc.assert(
    fc.property(fc.array(rwSet), span, fc.constantFrom(...SIDES), fc.nat(600), (rwSets, within, side, bytesMax) => {
      const commits = new Commits(unusedTable)
      rwSets.forEach((rwSet, index) => {
        const part = partWithin({ id: `${index}`, anchor: 'a', ...EVERYTHING, rwSet }, EVERYTHING)
        if (part) commits.hold(part)
      })
      const extents = commits.held().flatMap((held) => {
        const inside = extentsOf(clip(held.rwSet, within))
        if (inside[0]) inside[0].bytes += held.anchor.length + extentOf(held).bytes
        return inside
      })
      expect(commits.boundaryWithin(within, side, bytesMax)).toBe(boundaryAfter(extents, side, bytesMax))
    }),
    { seed: 1, numRuns: 1000 },
  ))
