import type { RangeOptions } from '@rangewave/client'
import { inParallel, keyAfter, pick, type Random, toKey } from '@rangewave/protocol'
import { collect } from '@rangewave/sim'
import { describe, expect, test } from 'vitest'
import { SimCluster } from '../../src/cluster/sim-cluster.js'
import { boundaries, byteClient, placeBoundaries, whileMoving } from './layout.js'

type Db = Awaited<ReturnType<typeof byteClient>>

const bytes = (...values: number[]) => Buffer.from(values)
const hex = (key: string | Uint8Array) => Buffer.from(key).toString('hex')

/** In byte order. JavaScript would put the astral character before U+FF5E. */
const KEYS = [bytes(0), 'a', 'a\0', '～', '😀', bytes(0xff), bytes(0xff, 0xff)]
const SORTED = KEYS.map((key) => Buffer.from(key)).sort(Buffer.compare)

/** Every key, and places before, between and after them. */
const PROBES = ['', ...KEYS, bytes(0x61, 0xff), bytes(0xff, 0xff, 0)]
const LOWER = [{}, ...PROBES.flatMap((key) => [{ gt: key }, { gte: key }])]
const UPPER = [{}, ...PROBES.flatMap((key) => [{ lt: key }, { lte: key }])]
const PREFIXES = [...PROBES, bytes(0xf0, 0x9f)].map((prefix) => ({ prefix }))
const BOUNDS: RangeOptions[] = [
  ...LOWER.flatMap((lower) => UPPER.map((upper) => ({ ...lower, ...upper }))),
  ...PREFIXES,
]

/** A handoff cuts just before a key or just after one. */
const CUTS = [...new Set(SORTED.flatMap((key) => [toKey(key), keyAfter(toKey(key))]))]

function expected({ gt, gte, lt, lte, prefix, reverse, limit }: RangeOptions) {
  const keys = SORTED.filter((key) => {
    const order = (bound: string | Uint8Array) => key.compare(Buffer.from(bound))
    return (
      (gt === undefined || order(gt) > 0) &&
      (gte === undefined || order(gte) >= 0) &&
      (lt === undefined || order(lt) < 0) &&
      (lte === undefined || order(lte) <= 0) &&
      (prefix === undefined || hex(key).startsWith(hex(prefix)))
    )
  })
  return (reverse ? keys.reverse() : keys).slice(0, limit).map(hex)
}

/** Both directions, with no limit and with each limit up to the number of rows there are. */
function variants(bounds: RangeOptions): RangeOptions[] {
  const limits = [undefined, ...Array(expected(bounds).length + 1).keys()]
  return limits.flatMap((limit) => [false, true].map((reverse) => ({ ...bounds, reverse, limit })))
}

function randomQuery(random: Random): RangeOptions {
  const some = (choices: RangeOptions[], chance: number) => (random() < chance ? pick(random, choices) : {})
  const lower = { ...some(LOWER, 0.5), ...some(LOWER, 0.2) }
  const upper = { ...some(UPPER, 0.5), ...some(UPPER, 0.2) }
  return pick(random, variants({ ...lower, ...upper, ...some(PREFIXES, 0.2) }))!
}

/** `expect` is too slow to call this often. */
function agree(query: RangeOptions, got: string[], wanted = expected(query)) {
  if (got.join() !== wanted.join()) expect({ query, got }).toEqual({ query, got: wanted })
}

async function checkScan(db: Db, query: RangeOptions) {
  const entries = await collect(db.range(query))
  agree(
    query,
    entries.map(({ key, value }) => (hex(key) === Buffer.from(value).toString() ? hex(key) : 'wrong value')),
  )
}

async function checkPages(readers: Db[], query: RangeOptions, limit: number) {
  const pages = [await readers[0]!.page({ ...query, limit })]
  for (let pageToken; (pageToken = pages.at(-1)!.nextPageToken);) {
    pages.push(await readers[pages.length % readers.length]!.page({ pageToken, limit }))
  }
  const wanted = expected({ ...query, limit: undefined })
  agree(
    query,
    pages.flatMap(({ entries }) => entries.map(({ key }) => hex(key))),
    wanted,
  )
  expect(pages).toHaveLength(Math.max(1, Math.ceil(wanted.length / limit)))
}

async function filled(cluster: SimCluster, peers: number) {
  await cluster.grow(peers)
  const db = await byteClient(cluster)
  await db.putMany(KEYS.map((key) => ({ key, value: Buffer.from(hex(key)) })))
  return db
}

describe('scans agree with a sorted array', () => {
  const queries = BOUNDS.flatMap(variants)

  test('for every mix of bounds, direction and limit, with a boundary on each side of each key', async () => {
    const cluster = new SimCluster(1, { policy: 'off', replicas: 1 })
    await cluster.world.run(async () => {
      const db = await filled(cluster, 2)
      for (const cut of CUTS) {
        await placeBoundaries(cluster, [cut])
        await inParallel(queries, 64, (query) => checkScan(db, query))
        await inParallel(BOUNDS, 16, async (query) =>
          agree(query, [`${await db.count({ ...query, limit: undefined })}`], [`${expected(query).length}`]),
        )
      }
    })
  })

  test.each([
    ['a page for each row', { pageBytesMax: 1 }, [CUTS[3]!, CUTS[7]!]],
    ['a range for each row, and empty ones between', {}, CUTS],
  ])('for every mix, with %s', async (_, tunables, cuts) => {
    const cluster = new SimCluster(2, { policy: 'off', replicas: 1, tunables })
    await cluster.world.run(async () => {
      const db = await filled(cluster, cuts.length + 1)
      await placeBoundaries(cluster, cuts)
      expect(boundaries(cluster)).toEqual(cuts)
      await inParallel(queries, 16, (query) => checkScan(db, query))
    })
  })

  test.each([1, 2, 3])('while boundaries move, also by page tokens and from cold clients (seed %i)', async (seed) => {
    const tunables = { pageBytesMax: seed % 2 ? 1 : 30, pieceBytesMax: 1, partialBytesMax: 1 }
    const cluster = new SimCluster(seed, { policy: 'off', replicas: seed === 3 ? 3 : 1, tunables })
    const { random } = cluster.world
    await cluster.world.run(async () => {
      const warm = await filled(cluster, 5)
      await whileMoving(cluster, ['\0', 'a', 'a\0', 'b', '～', '😀', '\u{10ffff}'], 20, async () => {
        const cold = await byteClient(cluster)
        const queries = [{}, { reverse: true }, ...Array.from({ length: 4 }, () => randomQuery(random))]
        await inParallel(queries, queries.length, async (query) => {
          const db = random() < 0.5 ? warm : cold
          await checkScan(db, query)
          agree(query, (await collect(db.keys(query))).map(hex))
          await checkPages([warm, cold], query, 1 + Math.floor(random() * 3))
          expect(await db.count({ ...query, limit: undefined })).toBe(expected({ ...query, limit: undefined }).length)
        })
        await cold.close()
      })
    })
  })
})
