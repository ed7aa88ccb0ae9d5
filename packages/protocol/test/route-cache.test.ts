import { expect, test } from 'vitest'
import { type Descriptor, END, nextHops, RouteCache } from '@rangewave/protocol'

const range = (id: string, lo: string, hi: string, epoch: number, ended = false): Descriptor => {
  return { id, lo, hi, epoch, ended, primary: '', term: 1, membership: { members: [], nextSeat: 1 } }
}
const owners = (cache: RouteCache) => [...'amz'].map((key) => cache.find({ key })?.range.id)

test('where two descriptors overlap, the higher epoch wins in either order', () => {
  const [whole, middle] = [range('old', '', END, 1), range('new', 'k', 'p', 3)]
  const cache = new RouteCache(10)
  for (const news of [whole, middle, whole]) cache.learn(news)
  expect(owners(cache)).toEqual(['old', 'new', 'old'])
  expect([cache.find({ key: 'k', below: true })?.range.id, cache.find({ key: 'p', below: true })?.range.id]).toEqual([
    'old',
    'new',
  ])
  const other = new RouteCache(10)
  for (const news of [middle, whole]) other.learn(news)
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
