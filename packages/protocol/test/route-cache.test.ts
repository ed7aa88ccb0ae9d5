import fc from 'fast-check'
import { expect, test } from 'vitest'
import { type Descriptor, END, nextHops, RouteCache } from '@rangewave/protocol'

const range = (id: string, lo: string, hi: string, epoch: number, ended = false): Descriptor => {
  return { id, lo, hi, epoch, ended, primary: '', term: 1, membership: { members: [], nextReplicaId: 1 } }
}
const owners = (cache: RouteCache) => [...'amz'].map((key) => cache.find({ key })?.range.id)

test('where two descriptors overlap, the higher epoch wins in either order', () => {
  const [whole, middle] = [range('old', '', END, 1), range('new', 'k', 'p', 3)]
  const cache = new RouteCache(10)
  for (const update of [whole, middle, whole]) cache.learn(update)
  expect(owners(cache)).toEqual(['old', 'new', 'old'])
  expect([cache.find({ key: 'k', below: true })?.range.id, cache.find({ key: 'p', below: true })?.range.id]).toEqual([
    'old',
    'new',
  ])
  const other = new RouteCache(10)
  for (const update of [middle, whole]) other.learn(update)
  expect(other.find({ key: 'm' })?.range.id).toBe('new')
})

test('a range that has shrunk or ended stops claiming its old keys, and the cache is bounded', () => {
  const cache = new RouteCache(2)
  cache.learn(range('x', '', END, 1))
  cache.learn(range('x', '', 'k', 2))
  expect(owners(cache)).toEqual(['x', undefined, undefined])
  cache.learn(range('x', '', '', 3, true))
  expect(owners(cache)).toEqual([undefined, undefined, undefined])
  for (const key of 'amz') cache.learn(range(key, key, `${key}~`, 5))
  expect(owners(cache).filter(Boolean)).toHaveLength(2)
})

test('any descriptors, in any order, leave what a table of every key would hold', () => {
  const keys = [...'abcdefgh']
  const descriptors = fc
    .tuple(fc.constantFrom(...'vwxyz'), fc.constantFrom(...keys), fc.constantFrom(...keys, END), fc.nat(20))
    .map(([id, lo, hi, epoch]) => range(id, lo, hi, epoch))
  const property = fc.property(fc.uniqueArray(descriptors, { selector: ({ epoch }) => epoch }), (all) => {
    const cache = new RouteCache(100)
    const table = new Map<string, Descriptor>()
    for (const update of all) {
      cache.learn(update)
      if ([...table.values()].some(({ id, epoch }) => id === update.id && epoch > update.epoch)) continue
      for (const [key, { id }] of table) if (id === update.id) table.delete(key)
      const claimed = keys.filter((key) => key >= update.lo && key < update.hi)
      if (claimed.some((key) => (table.get(key)?.epoch ?? -1) > update.epoch)) continue
      for (const key of claimed) table.set(key, update)
    }
    expect(keys.map((key) => cache.find({ key })?.range)).toEqual(keys.map((key) => table.get(key)))
  })
  fc.assert(property, { seed: 1, numRuns: 2000 })
})

test('a search goes as far toward the key as it can without passing it, then from beyond, then back', () => {
  const known = [
    range('back', 'a', 'b', 1),
    range('near', 'd', 'e', 1),
    range('far', 'h', 'i', 1),
    range('past', 'x', 'y', 1),
  ]
  const order = (more: Descriptor[]) =>
    nextHops([...known, ...more], { key: 'm' }, { lo: 'c', hi: 'd' }).map(({ id }) => id)
  expect(order([])).toEqual(['far', 'near', 'past', 'back'])
  expect(order([range('stale', 'l', 'n', 1), range('owner', 'm', 'n', 2)]).slice(0, 2)).toEqual(['owner', 'stale'])
})
