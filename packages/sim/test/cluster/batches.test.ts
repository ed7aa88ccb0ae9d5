import { expect, test, vi } from 'vitest'
import { clientOf, type SimCluster } from '@rangewave/sim'
import { forceMove } from '../../src/faults/moves.js'
import { codeOf, expectRest, groupOf, ROWS, scenario } from './scenario.js'

const KEYS = ROWS.map(({ key }) => key)

/** A client with a warm cache, and the requests that it makes from now on. */
async function watched(cluster: SimCluster) {
  const { session, machine, close } = await cluster.session()
  const db = clientOf({ session, close })
  await db.count({})
  const toKey = vi.spyOn(session.router, 'toKey')
  return { db, machine, session, sent: () => toKey.mock.calls.map(([{ name }]) => name) }
}

test('the calls of one tick leave as one request, and each has its own condition, result and version', () =>
  scenario(1, {}, async (cluster) => {
    const { db, sent } = await watched(cluster)
    const { version } = await db.put('a', '0')
    const results = await Promise.allSettled([
      db.put('a', '1', { ifVersion: version }),
      db.put('a', '2', { ifVersion: version }),
      db.del('absent'),
      db.put('b', '3', { ifAbsent: true }),
      db.del('b'),
    ])
    expect(results).toMatchObject([
      { value: { version: version + 1 } },
      { reason: { code: 'CONDITION_FAILED' } },
      { value: { deleted: false } },
      { value: { version: version + 2 } },
      { value: { deleted: true } },
    ])
    expect(await Promise.all([db.get('a'), db.get('b')])).toEqual(['1', undefined])
    expect(sent()).toEqual(['write', 'writeBatch', 'getMany'])
    await expectRest(cluster)
  }))

test('getMany gives values in order from every range, with a cold cache, repeats and replies that overflow', () =>
  scenario(4, { tunables: { pageBytesMax: 100 } }, async (_, db) => {
    const keys = [...KEYS.toReversed(), 'absent', ...KEYS, ...KEYS, 'absent']
    const values = new Map(ROWS.map(({ key, value }) => [key, value]))
    expect(await db.getMany(keys)).toEqual(keys.map((key) => values.get(key)))
    expect(await db.getMany(new Set(['k1001']), { consistency: 'stale' })).toEqual(['v1'])
    expect(await db.getMany([])).toEqual([])
    for (const bad of ['k1001', undefined, ['k1001', ''], [7]]) {
      expect(await codeOf(db.getMany(bad as never))).toBe('INVALID_ARGUMENT')
    }
  }))

test('no replica reads a row as it applies a write: the primary has read each once', () =>
  scenario(3, {}, async (cluster) => {
    const { db } = await watched(cluster)
    await cluster.world.sleep(2000)
    const gets = cluster.components().map(({ context }) => vi.spyOn(context.store, 'get'))
    await Promise.all(KEYS.map((key) => db.put(key, 'a longer value')))
    await db.putMany(ROWS)
    await cluster.world.sleep(2000)
    expect(gets.flatMap(({ mock }) => mock.calls).filter(([key]) => key.includes('/mr'))).toEqual([])
    await expectRest(cluster)
  }))

test.each([1, 2, 3])('a batch whose reply is lost while its keys move takes effect once, seed %i', (seed) =>
  scenario(4, { seed }, async (cluster) => {
    const { db, machine } = await watched(cluster)
    const { network } = cluster.world
    const keys = KEYS.map((key) => `${key}+`)
    network.cut(cluster.machines, [machine])
    const puts = keys.map((key) => codeOf(db.put(key, 'new', { ifAbsent: true, timeout: 30_000 })))
    const refusals = KEYS.map((key) => codeOf(db.put(key, 'new', { ifAbsent: true, timeout: 30_000 })))
    await cluster.world.sleep(200)
    for (const peer of cluster.components()) await forceMove(peer, cluster.world.random, KEYS)
    network.breakChannelsOf(machine)
    network.heal()
    expect(new Set(await Promise.all(puts))).toEqual(new Set(['ok']))
    expect(new Set(await Promise.all(refusals))).toEqual(new Set(['CONDITION_FAILED']))
    await expectRest(cluster)
  }),
)

test('a call ends at its own timeout or signal, and the others of its batch go on', () =>
  scenario(1, {}, async (cluster) => {
    const { db, machine } = await watched(cluster)
    const { world } = cluster
    const startMs = world.nowMs
    const timed = (call: Promise<unknown>) =>
      codeOf(call).then((code) => [code, Math.round((world.nowMs - startMs) / 100)])
    const [late, early] = [new AbortController(), new AbortController()]
    world.network.cut(cluster.machines, [machine])
    world.after(500, () => late.abort())
    world.after(1000, () => world.network.heal())
    const calls = [
      timed(db.put('a', '1', { timeout: 200 })),
      timed(db.put('b', '1', { signal: late.signal })),
      timed(db.put('c', '1', { ifAbsent: true })),
      timed(db.put('d', '1', { signal: early.signal })),
      timed(db.get('k1000', { timeout: 200 })),
      timed(db.get('k1001', { signal: late.signal })),
      timed(db.get('k1002')),
    ]
    early.abort()
    expect(await Promise.all(calls)).toEqual([
      ['OUTCOME_UNKNOWN', 2],
      ['OUTCOME_UNKNOWN', 5],
      ['ok', 10],
      ['ABORTED', 0],
      ['UNAVAILABLE', 2],
      ['ABORTED', 5],
      ['ok', 10],
    ])
    expect(await db.get('d')).toBeUndefined()
  }))

test.each([false, true])('writes to one key that nobody waits for apply in order, with a warm cache: %s', (warm) =>
  scenario(3, {}, async (cluster) => {
    const db = warm ? (await watched(cluster)).db : await cluster.client()
    const inOrder = async (key: string, count: number, bytes: number) => {
      const puts = Array.from({ length: count }, (_, index) => db.put(key, `${index}`.padEnd(bytes)))
      const versions = (await Promise.all(puts)).map(({ version }) => version)
      expect(versions).toEqual(versions.toSorted((a, b) => a - b))
    }
    await Promise.all([db.put('k1000', 'v'), inOrder('k1399', 2305, 1)])
    await inOrder('k1200', 19, 30_000)
    await Promise.all([
      db.put('a', '1'),
      db.put('b', '1'),
      db.batch([{ type: 'del', key: 'a' }]),
      db.putMany([{ key: 'b', value: '2' }]),
    ])
    expect(await db.getMany(['a', 'b'])).toEqual([undefined, '2'])
  }),
)

test('a range that has stalled fails only its own calls, also with a cold cache', () =>
  scenario(2, { replicas: 1 }, async (cluster) => {
    const db = await cluster.client({}, [{ address: groupOf(cluster, 'k1399').machines[0]!.address }])
    groupOf(cluster, 'k1000').machines[0]!.stall(60_000)
    const calls = ['k1000', 'k1399'].flatMap((key) => [
      db.put(key, 'new', { timeout: 5000 }),
      db.get(key, { timeout: 1000 }),
    ])
    expect(await Promise.all(calls.map(codeOf))).toEqual(['UNAVAILABLE', 'UNAVAILABLE', 'ok', 'ok'])
  }))

test('below cluster level 2, each call is a request that the first release knows', () =>
  scenario(1, {}, async (cluster) => {
    const { db, session, sent } = await watched(cluster)
    session.rpc.clusterLevel = 1
    await Promise.all([db.put('a', '1'), db.put('b', '2'), db.getMany(['c', 'd'])])
    expect(sent().sort()).toEqual(['get', 'get', 'write', 'write'])
  }))
