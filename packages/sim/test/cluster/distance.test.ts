import type { Client } from '@rangewave/client'
import { DEFAULT_TUNABLES } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { clientOf, type SimCluster } from '../../src/cluster/sim-cluster.js'
import type { Machine } from '../../src/world/machine.js'
import { expectRest, expectRows, groupOf, logged, scenario } from './scenario.js'

const KEY = 'k1200'
/** Long enough for a longer link to be believed. */
const MEASURED_MS = 40_000

function separate({ world }: SimCluster, some: readonly Machine[], others: readonly Machine[], roundTripMs: number) {
  for (const one of some) {
    for (const other of others.filter((each) => each !== one)) {
      world.network.delay(one, other, roundTripMs / 2)
      world.network.delay(other, one, roundTripMs / 2)
    }
  }
}

async function connect(cluster: SimCluster): Promise<{ db: Client; machine: Machine }> {
  const { machine, ...session } = await cluster.session()
  return { db: clientOf(session), machine }
}

/** The times of calls that begin every `gapMs`, whether or not the last has ended, in rising order. */
async function timesOf({ world }: SimCluster, count: number, gapMs: number, call: (index: number) => Promise<unknown>) {
  const timed = async (index: number) => {
    await world.sleep(index * gapMs)
    const startMs = world.nowMs
    await call(index)
    return world.nowMs - startMs
  }
  return (await Promise.all(Array.from({ length: count }, (_, index) => timed(index)))).sort((a, b) => a - b)
}

const timeoutsOf = (cluster: SimCluster) => cluster.components().map(({ context }) => context.tunables)

test('timeouts grow with a long link, and are as given on a short one, after a stall too', () =>
  scenario(3, {}, async (cluster) => {
    cluster.machines[0]!.stall(5000)
    for (let seconds = 0; seconds < 15; seconds++) {
      await cluster.world.sleep(1000)
      expect(timeoutsOf(cluster)).toEqual(Array(3).fill(DEFAULT_TUNABLES))
    }
    separate(cluster, cluster.machines, cluster.machines, 400)
    await cluster.world.sleep(MEASURED_MS)
    for (const { electionTicks, tickMs, callTimeoutMs } of timeoutsOf(cluster)) {
      expect(electionTicks * tickMs).toBeGreaterThan(3000)
      expect(callTimeoutMs).toBeGreaterThan(3000)
    }
    cluster.world.network.heal()
    await cluster.world.sleep(10_000)
    expect(timeoutsOf(cluster)).toEqual(Array(3).fill(DEFAULT_TUNABLES))
  }))

test('a far peer that has gone no longer counts', () =>
  scenario(4, {}, async (cluster) => {
    const far = cluster.machines.slice(3)
    separate(cluster, far, cluster.machines, 400)
    await cluster.world.sleep(MEASURED_MS)
    expect(timeoutsOf(cluster)).not.toContainEqual(DEFAULT_TUNABLES)
    cluster.crash(far[0]!)
    await cluster.world.sleep(80_000)
    expect(timeoutsOf(cluster)).toEqual(Array(3).fill(DEFAULT_TUNABLES))
  }))

test('on a long link, heartbeats that TCP must resend start no election, and a real failure still does', () =>
  scenario(3, {}, async (cluster, db) => {
    separate(cluster, cluster.machines, cluster.machines, 600)
    await cluster.world.sleep(MEASURED_MS)
    const messages = logged(cluster)
    const [primary] = groupOf(cluster, KEY).machines
    for (let losses = 0; losses < 3; losses++) {
      cluster.world.network.settings.onFrame = (from) => (from === primary ? 2400 : 0)
      await cluster.world.sleep(400)
      cluster.world.network.settings.onFrame = () => 0
      await cluster.world.sleep(5000)
    }
    expect(messages).not.toContain('became primary')
    cluster.crash(primary!, { powerCut: true })
    await db.put(KEY, 'after', { timeout: 20_000 })
  }))

test('a peer joins, and a transaction commits, with a second between any two', () =>
  scenario(3, { policy: 'auto' }, async (cluster) => {
    const { db, machine } = await connect(cluster)
    const joiner = cluster.addMachine()
    separate(cluster, [machine, ...cluster.machines], cluster.machines, 1000)
    await cluster.world.sleep(MEASURED_MS)
    await cluster.start(joiner).ready
    await expectRows(db)
    await db.transaction(async (tx) => tx.put('k1399', `${await tx.get('k1000')}`), { timeout: 30_000 })
    expect(await db.get('k1399')).toBe('v0')
    await expectRest(cluster)
  }))

test.each([
  { size: 3, near: [1] },
  { size: 3, near: [2] },
  { size: 5, near: [1, 4] },
  { size: 5, near: [2, 3] },
])('writes and reads wait only for the nearest majority, $near of $size', ({ size, near }) =>
  scenario(size, { replicas: size }, async (cluster, db) => {
    const { machines } = groupOf(cluster, KEY)
    machines.forEach((machine, index) => separate(cluster, [machine], [machines[0]!], near.includes(index) ? 10 : 120))
    await cluster.world.sleep(MEASURED_MS)
    cluster.world.disks.slowSyncChance = 0
    await db.put(KEY, 'warm')
    for (const gapMs of [400, 30]) {
      const puts = await timesOf(cluster, 20, gapMs, () => db.put(KEY, 'v'))
      const gets = await timesOf(cluster, 20, gapMs, () => db.get(KEY))
      expect(Math.max(...puts, ...gets)).toBeLessThan(40)
    }
  }),
)

test('with many calls under way on a long link, the median takes little over two round trips', () =>
  scenario(3, {}, async (cluster) => {
    const clients = await Promise.all([connect(cluster), connect(cluster), connect(cluster)])
    separate(cluster, [...clients.map(({ machine }) => machine), ...cluster.machines], cluster.machines, 80)
    await cluster.world.sleep(MEASURED_MS)
    for (const { db } of clients) await db.put(KEY, 'warm')
    const puts = await timesOf(cluster, 300, 7, (index) => clients[index % 3]!.db.put(KEY, 'v'))
    const gets = await timesOf(cluster, 300, 7, (index) => clients[index % 3]!.db.get(KEY))
    expect(Math.max(puts[150]!, gets[150]!)).toBeLessThan(2.4 * 80)
  }))

test('stale reads go to the nearest copy, to the next when it fails, and to all that are equally near', () =>
  scenario(3, {}, async (cluster) => {
    const { machines } = groupOf(cluster, KEY)
    const servedBy = (machine: Machine) => cluster.processOf(machine)?.components?.context.self.served ?? 0
    const spreadOf = async (db: Client) => {
      await timesOf(cluster, 20, 2000, () => db.get(KEY, { consistency: 'stale' }))
      const before = machines.map(servedBy)
      await timesOf(cluster, 30, 200, () => db.get(KEY, { consistency: 'stale' }))
      return machines.map((machine, index) => servedBy(machine) - before[index]!)
    }
    const { db, machine } = await connect(cluster)
    expect(await spreadOf(db)).not.toContain(0)
    ;[120, 60, 20].forEach((roundTripMs, index) => separate(cluster, [machine], [machines[index]!], roundTripMs))
    expect(await spreadOf(db)).toEqual([0, 0, 30])
    cluster.crash(machines[2]!)
    expect(await spreadOf(db)).toEqual([0, 30, 0])
  }))
