import { backUp, type Client, restore } from '@rangewave/client'
import { EVERYTHING, encodeRow, GET, GET_MANY, packPairs, pagesOf, SCAN, sum, TTL_MS_MAX } from '@rangewave/protocol'
import { collect, type SimCluster } from '@rangewave/sim'
import { expect, test } from 'vitest'

import { codeOf, expectRest, groupOf } from '../cluster/scenario.js'
import { tampered } from '../transaction/spread.js'
import { follow, loseAndRecover, MOVES, numbered, onThreePeers, replicasOf, textOf, until } from './rig.js'

const LATE_MS_MAX = 250

/** Puts `m` with a ttl. The function that it gives waits for the row to go, and says how long after its time that was. */
async function putTimed(cluster: SimCluster, db: Client, ttl: number) {
  const dueMs = cluster.world.nowMs + ttl
  await db.put('m', 'brief', { ttl })
  return async () => {
    await cluster.world.sleep(Math.max(0, dueMs - 30 - cluster.world.nowMs))
    expect(await db.get('m')).toBe('brief')
    await until(cluster, async () => (await db.get('m')) === undefined, 60_000)
    expect(cluster.world.nowMs).toBeGreaterThanOrEqual(dueMs)
    return cluster.world.nowMs - dueMs
  }
}

test('a row goes within 250 ms of its time, from every kind of read', () =>
  onThreePeers(async (cluster, db) => {
    for (const ttl of [50, 333, 7000, 45_000])
      expect(await (await putTimed(cluster, db, ttl))()).toBeLessThan(LATE_MS_MAX)

    await db.putMany([
      { key: 'm/1', value: '{"n":1}', ttl: 1000 },
      { key: 'm/2', value: '{"n":2}' },
    ])
    await cluster.world.sleep(1000 + LATE_MS_MAX)
    const bounds = { prefix: 'm/' }
    expect(await db.getMany(['m/1', 'm/2'])).toEqual([undefined, '{"n":2}'])
    expect(await collect(db.keys({ ...bounds, limit: 1 }))).toEqual(['m/2'])
    expect(await collect(db.keys({ ...bounds, reverse: true }))).toEqual(['m/2'])
    expect(await db.aggregate({ ...bounds, field: 'n' })).toMatchObject({ count: 1, sum: 2 })
    expect(await db.count(bounds)).toBe(1)
    expect(await db.transaction((tx) => tx.get('m/1'))).toBeUndefined()
  }))

test.each(['a pass of the lead', 'a split', 'a handoff'] as const)('a row goes within 250 ms after %s', (move) =>
  onThreePeers(async (cluster, db) => {
    const lateness = await putTimed(cluster, db, 20_000)
    await cluster.world.sleep(7700)
    await MOVES[move](cluster)
    expect(await lateness()).toBeLessThan(LATE_MS_MAX)
  }),
)

test('repeated failovers do not restart a life', () =>
  onThreePeers(async (cluster, db) => {
    const lateness = await putTimed(cluster, db, 40_000)
    for (let round = 0; round < 6; round++) {
      await cluster.world.sleep(4000)
      await MOVES['a failover'](cluster)
    }
    expect(await lateness()).toBeLessThan(6 * LATE_MS_MAX)
  }))

test('the time for which the whole cluster is down does not count', () =>
  onThreePeers(async (cluster, db) => {
    await db.put('m', 'brief', { ttl: 60_000 })
    await cluster.world.sleep(20_000)
    for (const machine of cluster.machines) cluster.crash(machine)
    await cluster.world.sleep(120_000)
    const startMs = cluster.world.nowMs
    await Promise.all(cluster.machines.map((machine) => cluster.start(machine).ready))
    const { ttl } = (await db.getEntry('m'))!
    expect(ttl).toBeGreaterThanOrEqual(40_000 - (cluster.world.nowMs - startMs) - 10)
    // A twentieth of the wait may have passed since the last tick.
    expect(ttl).toBeLessThan(43_100)
  }))

test('the dates of peers and clients change nothing', () =>
  onThreePeers(async (cluster) => {
    const DAY_MS = 86_400_000
    for (const [index, machine] of cluster.machines.entries()) {
      cluster.crash(machine)
      await cluster.start(machine, {}, { clockOffsetMs: (index - 1) * 400 * DAY_MS }).ready
      await expectRest(cluster)
    }
    const db = await cluster.client({ clockOffsetMs: -30 * DAY_MS })
    const lateness = await putTimed(cluster, db, 20_000)
    for (const move of ['a pass of the lead', 'a handoff', 'a pass of the lead'] as const) {
      await cluster.world.sleep(3000)
      await MOVES[move](cluster)
    }
    expect(await lateness()).toBeLessThan(LATE_MS_MAX)
  }))

test('more deadlines than a primary keeps in memory all come on time, and leave nothing stored', () =>
  onThreePeers(
    async (cluster, db) => {
      const rows = numbered('m/', 60).map((key, n) => ({ key, value: '', ttl: 1000 + ((n * 37) % 60) * 100 }))
      const { events } = await follow(db, { prefix: 'm/' })
      const startMs = cluster.world.nowMs
      await db.putMany(rows)
      for (let ageMs = 0; ageMs < 8000; ageMs = cluster.world.nowMs - startMs) {
        const present = await collect(db.keys({ prefix: 'm/' }))
        const early = rows.filter(({ key, ttl }) => ttl > ageMs + 20 && !present.includes(key))
        const late = rows.filter(({ key, ttl }) => ttl + LATE_MS_MAX < ageMs && present.includes(key))
        expect({ early, late }).toEqual({ early: [], late: [] })
        await cluster.world.sleep(70)
      }
      expect(events.slice(60).map(textOf).sort()).toEqual(rows.map(({ key }) => `${key} expired`))
      for (const { rows: stored } of replicasOf(cluster, 'm')) {
        expect(await collect(pagesOf(stored.scan({ lo: 'm', hi: 'n' }, false)))).toEqual([])
        expect(await collect(pagesOf(stored.scanDeadlines(EVERYTHING)))).toEqual([])
      }
    },
    { tunables: { deadlinesKeptMax: 4 } },
  ))

test('reads and counts hide rows at once, while the disk is freed at the pace of the reaping', () =>
  onThreePeers(
    async (cluster, db) => {
      const before = await db.count()
      const stored = async () => sum((await db.status()).ranges.map(({ keys }) => keys))
      await db.putMany(numbered('m/', 1000).map((key) => ({ key, value: '', ttl: 10_000 })))
      await cluster.world.sleep(10_000 + LATE_MS_MAX)
      expect(await collect(db.keys({ prefix: 'm/' }))).toEqual([])
      expect(await db.count()).toBe(before)
      expect(await stored()).toBeGreaterThan(before + 500)
      await cluster.world.sleep(5000)
      expect(await stored()).toBe(before)
    },
    { tunables: { reapRowsPerSecond: 250 } },
  ))

test('a row that a prepared commit names stays until that is resolved', () =>
  onThreePeers(async (cluster, db) => {
    const { version } = await db.put('m', 'brief', { ttl: 500 })
    await db.put('m/other', 'brief', { ttl: 500 })
    let meanwhile
    const slow = await tampered(cluster, async ({ method, send }) => {
      if (method !== 'decide') return send()
      await cluster.world.sleep(1500)
      meanwhile = await db.getMany(['m', 'm/other'])
      return send()
    })
    const { events } = await follow(db, { key: 'm' })
    await slow.db.batch([
      { type: 'put', key: 'a', value: 'done' },
      { type: 'check', key: 'm', ifVersion: version },
    ])
    expect(meanwhile).toEqual(['brief', undefined])
    await cluster.world.sleep(1000)
    expect([await db.getMany(['a', 'm']), events.map(textOf)]).toEqual([['done', undefined], ['m expired']])
  }))

test('to a condition an expired row is absent, even before it is reaped', () =>
  onThreePeers(
    async (cluster, db) => {
      // The first reap uses up the pace.
      await db.put('l', '', { ttl: 19_500 })
      const keys = numbered('m/', 6)
      const { versions } = await db.batch(keys.map((key) => ({ type: 'put', key, value: '7', ttl: 20_000 })))
      const { events } = await follow(db, { key: keys[1]! })
      await cluster.world.sleep(20_500)
      expect(groupOf(cluster, 'm').primary.replica.range.rows.get(keys[0]!)).toBeDefined()

      const ifVersion = versions[0]!
      expect(await codeOf(db.put(keys[0]!, 'x', { ifVersion }))).toBe('CONDITION_FAILED')
      expect(await codeOf(db.put(keys[1]!, 'new', { ifAbsent: true }))).toBe('ok')
      expect(await db.del(keys[2]!)).toEqual({ deleted: false })
      expect(await db.increment(keys[3]!)).toMatchObject({ value: 1 })
      expect(await codeOf(db.batch([{ type: 'check', key: keys[4]!, ifVersion }]))).toBe('CONDITION_FAILED')
      expect(await codeOf(db.batch([{ type: 'check', key: keys[5]!, ifAbsent: true }]))).toBe('ok')
      await db.transaction(async (tx) => tx.put('a', String((await collect(tx.range({ prefix: 'm/' }))).length)))
      expect([await db.get('a'), events.map(textOf)]).toEqual(['2', ['m/1001 expired', 'm/1001=new']])
    },
    { tunables: { reapRowsPerSecond: 0.01 } },
  ))

test('a read-only transaction over two ranges does not wait for the reaping', () =>
  onThreePeers(
    async (cluster, db) => {
      await db.putMany(numbered('a/', 1000).map((key) => ({ key, value: '', ttl: 500 })))
      await cluster.world.sleep(1000)
      const read = db.transaction((tx) => Promise.all([tx.get('a/1999'), tx.get('m')]))
      await expect(read).resolves.toEqual([undefined, undefined])
    },
    { tunables: { reapRowsPerSecond: 50 } },
  ))

test('every kind of put sets a ttl, and one without it clears it', () =>
  onThreePeers(async (cluster, db) => {
    const ttl = 2000
    await Promise.all(['m/put', 'm/cleared', 'm/renewed'].map((key) => db.put(key, '', { ttl })))
    await db.putMany([{ key: 'm/many', value: '', ttl }])
    await db.batch(['a', 'm/batch'].map((key) => ({ type: 'put', key, value: '', ttl })))
    await db.transaction((tx) => tx.put('m/tx', '', { ttl }))
    await db.put('m/cleared', '')
    await db.put('m/renewed', '', { ttl: TTL_MS_MAX })
    await cluster.world.sleep(1000)
    expect((await db.getEntry('m/tx'))!.ttl).toBeCloseTo(1000, -2)
    expect(await db.getEntry('m/cleared')).not.toHaveProperty('ttl')
    await cluster.world.sleep(1000 + LATE_MS_MAX)
    expect([await db.get('a'), await collect(db.keys({ prefix: 'm/' }))]).toEqual([
      undefined,
      ['m/cleared', 'm/renewed'],
    ])
  }))

test('a backup is in format 2 once a row has had a ttl, and a restore goes on with the time left', async () => {
  const formatOf = (file: Buffer) => file.readUInt32BE('rangewave backup\n'.length)
  let file = Buffer.alloc(0)
  await onThreePeers(async (cluster, db) => {
    expect(formatOf(Buffer.concat(await collect(backUp(db))))).toBe(1)
    await db.put('m', 'brief', { ttl: 10_000 })
    await db.put('m/gone', '', { ttl: 1000 })
    await cluster.world.sleep(4000)
    file = Buffer.concat(await collect(backUp(db)))
    expect(formatOf(file)).toBe(2)
  })
  await onThreePeers(async (cluster, db) => {
    await db.deleteRange({ unbounded: true })
    const read = async function* () {
      yield await Promise.resolve(file)
    }
    expect(await restore(db, read)).toEqual({ keys: 401 })
    expect(await db.getEntry('k1000')).toEqual({ key: 'k1000', value: 'v0', version: expect.any(Number) })
    await cluster.world.sleep(5700)
    expect(await db.get('m')).toBe('brief')
    await cluster.world.sleep(300 + LATE_MS_MAX)
    expect(await db.get('m')).toBeUndefined()
  })
})

test('recover keeps the time that a row had left', () =>
  onThreePeers(async (cluster, db) => {
    const lateness = await putTimed(cluster, db, 30_000)
    await cluster.world.sleep(15_000)
    const lostMs = cluster.world.nowMs
    await loseAndRecover(cluster)
    const outageMs = cluster.world.nowMs - lostMs
    expect(await lateness()).toBeLessThan(outageMs + 2000)
  }))

test('a request without withTtl gets rows as the first release has them', () =>
  onThreePeers(async (cluster, db) => {
    const { version } = await db.put('m', 'brief', { ttl: 1000 })
    const row = Buffer.from(encodeRow(version, Buffer.from('brief')))
    const { router } = (await cluster.session()).session
    const [at, call] = [{ key: 'm' }, () => router.within(1000)]
    const scan = async (keysOnly: boolean) =>
      Buffer.from((await router.toKey(SCAN, at, { end: 'n', limit: 9, keysOnly }, call())).rows)
    expect(Buffer.from((await router.toKey(GET, at, {}, call())).row!)).toEqual(row)
    expect(Buffer.from((await router.toKey(GET_MANY, at, { keys: ['m'] }, call())).rows[0]!)).toEqual(row)
    expect(await scan(false)).toEqual(Buffer.from(packPairs([['m', row]])))
    expect(await scan(true)).toEqual(Buffer.from(packPairs([['m', row.subarray(0, -'brief'.length)]])))
    await cluster.world.sleep(1000 + LATE_MS_MAX)
    expect((await router.toKey(GET, at, {}, call())).row).toBeUndefined()
  }))
