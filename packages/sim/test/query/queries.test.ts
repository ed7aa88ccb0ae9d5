import { AGGREGATE, COUNT, END, type Tunables } from '@rangewave/protocol'
import { collect } from '@rangewave/sim'
import { describe, expect, test } from 'vitest'
import { clientOf, SimCluster } from '../../src/cluster/sim-cluster.js'
import { placeBoundaries, served, whileMoving } from './layout.js'

const key = (index: number) => `k${String(index).padStart(3, '0')}`
const KEYS = Array.from({ length: 800 }, (_, index) => key(index))
const CUTS = [100, 200, 300, 400, 500, 600, 700].map(key)

/** Each row takes this much of a page. */
const ROW_BYTES = 20
const invalid = (cause: RegExp) => ({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(cause) })

/** A cold client that records its requests. */
async function watchedClient(cluster: SimCluster) {
  const { session, close } = await cluster.session()
  const traffic = { requests: [] as string[], inFlight: 0, inFlightMost: 0 }
  const send = session.rpc.send.bind(session.rpc)
  session.rpc.send = (to, protocol, request, ...rest) => {
    traffic.requests.push(request.method)
    traffic.inFlightMost = Math.max(traffic.inFlightMost, ++traffic.inFlight)
    return send(to, protocol, request, ...rest).finally(() => traffic.inFlight--)
  }
  return { db: clientOf({ session, close }), traffic, session }
}

function primaryFrom(cluster: SimCluster, lo: string) {
  return cluster
    .running()
    .find((machine) => cluster.processOf(machine)?.components?.replicas.primaries()[0]?.state.lo === lo)!
}

type Setting = Awaited<ReturnType<typeof watchedClient>> & {
  cluster: SimCluster
  /** The rows that the peers serve for some work, and for what it leaves under way. */
  cost(work: () => Promise<unknown>): Promise<number>
}

/** Eight ranges of a hundred rows. */
function onCluster(tunables: Partial<Tunables>, body: (setting: Setting) => Promise<void>, replicas = 1) {
  const cluster = new SimCluster(1, { policy: 'off', replicas, tunables })
  async function cost(work: () => Promise<unknown>) {
    const before = served(cluster)
    await work()
    await cluster.world.sleep(500)
    return served(cluster) - before
  }
  return cluster.world.run(async () => {
    await cluster.grow(CUTS.length + 1)
    await placeBoundaries(cluster, CUTS)
    await (await cluster.client()).putMany(KEYS.map((key, n) => ({ key, value: JSON.stringify({ n }).padEnd(9) })))
    await body({ ...(await watchedClient(cluster)), cluster, cost })
  })
}

describe('prefetch', () => {
  test('a short or limited scan is one request, and reads no row that it does not give', () =>
    onCluster({}, async ({ db, traffic, cost }) => {
      expect(await cost(() => collect(db.range({ gte: key(100), limit: 100 })))).toBe(100)
      expect(await cost(() => collect(db.range({ prefix: 'k31', reverse: true })))).toBe(10)
      expect(traffic.requests).toEqual(['scan', 'scan'])
      expect(await cost(() => collect(db.range({ limit: 450 })))).toBe(450)
    }))

  test.each([false, true])(
    'a scan is no more pages ahead than were read, and never over four (reverse %s)',
    (reverse) =>
      onCluster({ pageBytesMax: 10 * ROW_BYTES }, async ({ db, cost }) => {
        await db.count()
        const pagesAheadAt = async (rows: number) => {
          const scan = db.range({ reverse })
          const read = await cost(async () => {
            for (let row = 0; row < rows; row++) await scan.next()
          })
          return read / 10 - Math.ceil(rows / 10)
        }
        const ahead = []
        for (const rows of [1, 11, 21, 31, 41, 51, 251]) ahead.push(await pagesAheadAt(rows))
        expect(ahead).toEqual([0, 1, 2, 3, 4, 4, 4])
      }),
  )

  test('a long scan reads in several ranges at once, and each row once', () =>
    onCluster({ pageBytesMax: 50 * ROW_BYTES }, async ({ db, traffic, cost }) => {
      await collect(db.keys())
      expect(await cost(async () => expect(await collect(db.keys())).toEqual(KEYS))).toBe(KEYS.length)
      expect(traffic.inFlightMost).toBeGreaterThanOrEqual(3)
    }))

  test('a page that failed ahead of the reader is asked for again', () =>
    onCluster({ pageBytesMax: 10 * ROW_BYTES }, async ({ db, cluster }) => {
      await db.count()
      const machine = primaryFrom(cluster, key(200))
      cluster.crash(machine)
      const keys = []
      for await (const each of db.keys({ timeout: 1000 })) {
        if (keys.push(each) !== 95) continue
        await cluster.world.sleep(3000)
        await cluster.start(machine).ready
      }
      expect(keys).toEqual(KEYS)
    }))

  test('an abort stops a scan at the next row', () =>
    onCluster({}, async ({ db }) => {
      const controller = new AbortController()
      const scan = db.range({ signal: controller.signal })
      await scan.next()
      controller.abort()
      await expect(scan.next()).rejects.toMatchObject({ code: 'ABORTED' })
    }))
})

describe('page tokens', () => {
  test('stay within the bounds that come with them, and refuse damage', () =>
    onCluster({}, async ({ db }) => {
      const { entries, nextPageToken: pageToken = '' } = await db.page({ lt: key(300) })
      expect(entries).toHaveLength(100)
      expect(await collect(db.keys({ pageToken }))).toEqual(KEYS.slice(100, 300))
      expect(await collect(db.keys({ pageToken, prefix: 'k25' }))).toEqual(KEYS.slice(250, 260))
      await expect(db.page({ pageToken, reverse: true })).rejects.toMatchObject(invalid(/other direction/))
      await expect(db.page({ pageToken: pageToken.replace('p1', 'p2') })).rejects.toMatchObject(invalid(/newer/))
      await expect(db.page({ limit: 0 })).rejects.toMatchObject(invalid(/1 or more/))
      for (let at = 0; at < pageToken.length; at++) {
        for (const damaged of [pageToken.slice(0, at), `${pageToken.slice(0, at)}_${pageToken.slice(at + 1)}`]) {
          await expect(db.page({ pageToken: damaged })).rejects.toMatchObject(invalid(/damaged/))
        }
      }
    }))
})

describe('count and aggregate', () => {
  test('whole ranges answer from their counters', () =>
    onCluster({}, async ({ db, cost }) => {
      // The first count may be cut by stale routes, and corrects them.
      expect(await db.count()).toBe(800)
      expect(await cost(async () => expect(await db.count()).toBe(800))).toBe(0)
      expect(await cost(async () => expect(await db.count({ gte: key(95), lt: key(603) })).toBe(508))).toBe(5 + 3)
    }))

  test('so does a large range that is asked for nearly whole', () =>
    onCluster({ partialBytesMax: 1000 }, async ({ db, traffic }) => {
      expect(await db.count({ gte: key(103), lt: key(198) })).toBe(95)
      expect(traffic.requests).toEqual(['locate', 'count'])
      expect(await db.count({ gte: key(130), lt: key(170) })).toBe(40)
    }))

  test('partials are bounded, and run in parallel from a cold client', () =>
    onCluster({ partialBytesMax: 1 }, async ({ db, traffic, cost }) => {
      const totals = { count: 800, skipped: 0, sum: 319_600, min: 0, max: 799, mean: 399.5 }
      expect(await cost(async () => expect(await db.aggregate({ field: 'n' })).toEqual(totals))).toBe(800)
      expect(traffic.requests.filter((method) => method === 'aggregate').length).toBeGreaterThanOrEqual(800)
      // A stale route may cut a range in two.
      expect([traffic.inFlightMost >= 8, traffic.inFlightMost <= 16]).toEqual([true, true])
    }))

  test('a partial is true of its interval though a boundary moves while it is being read', () =>
    onCluster({ partialBytesMax: 5000, pieceBytesMax: 200 }, async ({ db, cluster }) => {
      const { disks, random } = cluster.world
      disks.read = { minMs: 1, maxMs: 100 }
      await whileMoving(cluster, KEYS, 12, async () => {
        const queries = Array.from({ length: 8 }, async () => {
          const [first, last] = [Math.floor(random() * 400), 400 + Math.floor(random() * 400)]
          const bounds = { gte: key(first), lte: key(last) }
          const [count, { sum }] = await Promise.all([db.count(bounds), db.aggregate({ ...bounds, field: 'n' })])
          expect({ count, sum }).toEqual({ count: last - first + 1, sum: ((first + last) * (last - first + 1)) / 2 })
        })
        await Promise.all(queries)
      })
    }))

  test('a range that is down fails the query instead of shrinking its answer', () =>
    onCluster({}, async ({ db, cluster }) => {
      cluster.crash(cluster.running()[4]!)
      await expect(db.count({ timeout: 1000 })).rejects.toMatchObject({ code: 'UNAVAILABLE' })
      await expect(db.aggregate({ field: 'n', timeout: 1000 })).rejects.toMatchObject({ code: 'UNAVAILABLE' })
    }))

  test('peers refuse malformed queries', () =>
    onCluster({}, async ({ db, session: { router } }) => {
      const count = (position: { key: string; below?: boolean }, end: string) =>
        router.toKey(COUNT, position, { end, resumed: false }, router.within(1000))
      for (const end of ['a', 'b', 'c\u0101', 'c'.repeat(5000)]) {
        await expect(count({ key: 'b' }, end)).rejects.toMatchObject(invalid(/malformed/))
      }
      await expect(count({ key: 'b', below: true }, END)).rejects.toMatchObject(invalid(/malformed/))
      for (const field of ['', 'f'.repeat(2000)]) {
        const aggregate = router.toKey(AGGREGATE, { key: '' }, { end: END, field }, router.within(1000))
        await expect(aggregate).rejects.toMatchObject(invalid(/field/))
      }
      await expect(db.aggregate(undefined as never)).rejects.toMatchObject(invalid(/field/))
      expect(await db.count()).toBe(800)
    }))
})

describe('deleteRange', () => {
  test('refuses whatever could reach an end of the store by accident', () =>
    onCluster({}, async ({ db }) => {
      const slips = [
        undefined,
        {},
        { prefix: '' },
        { prefix: undefined },
        { gte: 'k' },
        { lt: 'z' },
        { gte: '', lt: 'z' },
      ]
      const others = [
        { prefx: 'a', unbounded: true },
        { prefix: 'k', limit: 1 },
        { unbounded: 'false' },
        { prefix: null },
        'k',
      ]
      for (const options of [...slips, ...others]) {
        await expect(db.deleteRange(options as never)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
      }
      expect(await db.deleteRange({ gte: key(790), unbounded: true })).toEqual({ deleted: 10 })
      expect(await db.deleteRange({ unbounded: true })).toEqual({ deleted: 790 })
      expect(await db.count()).toBe(0)
    }))

  test('deletes exactly its keys while ranges move', () =>
    onCluster(
      { pageBytesMax: 7 * ROW_BYTES, pieceBytesMax: 200 },
      async ({ db, cluster }) => {
        await whileMoving(cluster, KEYS, 2, async () => {
          await db.putMany(KEYS.slice(150, 650).map((key) => ({ key, value: '' })))
          expect(await db.deleteRange({ gt: key(149), lte: key(649) })).toEqual({ deleted: 500 })
          expect(await collect(db.keys())).toEqual(KEYS.toSpliced(150, 500))
        })
      },
      3,
    ))

  test('says when it stopped part of the way', () =>
    onCluster({}, async ({ db, cluster }) => {
      await db.count()
      cluster.crash(primaryFrom(cluster, key(700)))
      await expect(db.deleteRange({ prefix: 'k7', timeout: 1000 })).rejects.toMatchObject({ code: 'UNAVAILABLE' })
      await expect(db.deleteRange({ prefix: 'k', timeout: 1000 })).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
    }))
})
