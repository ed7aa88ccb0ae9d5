import fc from 'fast-check'
import { expect, test } from 'vitest'
import { contains, END, Evenness, planSlices, sum } from '../../src/index.js'

const keyAt = (index: number) => `k${String(index).padStart(3, '0')}`
const rangeOf = (loads: number[], voters = ['own']) => ({
  lo: '',
  hi: END,
  voters,
  profile: loads.map((load, index) => ({ key: keyAt(index), load, keys: 1, bytes: 10_000 })),
})
const helper = (peer: string, room: number) => ({ peer, room, roomMax: 1.1 * room })

test('a slice that must be copied has the hot keys and none of the cold ones around them', () => {
  const slices = planSlices([rangeOf([0, 0, 0, 10, 10, 10, 10, 0, 0, 0])], [helper('far', 20)], 20, 1)
  expect(slices).toEqual([{ lo: keyAt(3), hi: `${keyAt(4)}\0`, peer: 'far', load: 20 }])
})

test('a follower comes before a peer without the rows, and takes a cold end along to save a split', () => {
  const range = rangeOf([0, 0, 10, 10, 10, 10], ['own', 'follower'])
  const slices = planSlices([range], [helper('far', 20), helper('follower', 20)], 20, 1)
  expect(slices).toEqual([{ lo: '', hi: `${keyAt(3)}\0`, peer: 'follower', load: 20 }])
})

test('a key that no helper has room for stays', () => {
  expect(planSlices([rangeOf([100])], [helper('far', 50)], 50, 1)).toEqual([])
})

test('slices never overlap, carry the load that they say, and fill no helper past its most', () => {
  const loads = fc.array(fc.oneof(fc.constant(0), fc.nat(30)), { minLength: 1, maxLength: 60, size: 'max' })
  const rooms = fc.array(fc.integer({ min: 1, max: 100 }), { minLength: 1, maxLength: 6 })
  let planned = 0
  const property = fc.property(loads, rooms, (loads, rooms) => {
    const range = rangeOf(loads, ['own', '0'])
    const helpers = rooms.map((room, index) => helper(`${index}`, room))
    const slices = planSlices([range], helpers, 0.8 * sum(loads), 1)
    planned += slices.length
    for (const { key } of range.profile) expect(slices.filter((each) => contains(each, key)).length).toBeLessThan(2)
    for (const each of slices) {
      expect(sum(range.profile.map(({ key, load }) => (contains(each, key) ? load : 0)))).toBe(each.load)
    }
    for (const { peer, roomMax } of helpers) {
      expect(sum(slices.map((each) => (each.peer === peer ? each.load : 0)))).toBeLessThanOrEqual(roomMax)
    }
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
  expect(planned).toBeGreaterThan(300)
})

test('the disks are evened from a wide band into a narrow one, and no replica could move back', () => {
  const evenness = new Evenness()
  const holding = (megabytes: number, capacity = 1) => ({ replicaCount: 0, stored: megabytes * 1e6, capacity })
  const after = (...sizes: number[]) => (evenness.update(sizes.map((size) => holding(size))), evenness.isUneven)
  expect([after(115, 85), after(130, 70), after(115, 85), after(105, 95)]).toEqual([false, true, true, false])
  after(130, 70)
  expect([40e6, 55e6].map((bytes) => evenness.isWorthMoving(bytes, holding(130), holding(70)))).toEqual([true, false])
  evenness.update([holding(200, 2), holding(100)])
  expect(evenness.isUneven).toBe(false)
})
