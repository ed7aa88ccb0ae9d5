import type { Client } from '@rangewave/client'
import { clusterConfigOf, LEVEL_1, type PartialConfig } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import type { SimCluster } from '../../src/cluster/sim-cluster.js'
import { codeOf, expectRest, expectRows, groupOf, logged, ROWS, scenario } from './scenario.js'

/** About a dozen ranges. */
const MANY = { policy: 'auto', rangeBytes: 400 } as const

async function set(cluster: SimCluster, changes: PartialConfig, machine = cluster.running()[0]) {
  const admin = await cluster.admin(machine)
  return admin.setConfig(changes).finally(admin.close)
}

const configs = (cluster: SimCluster) => cluster.components().map(({ context }) => clusterConfigOf(context.settings))

const voterCounts = async (db: Client) => [
  ...new Set((await db.status()).ranges.map(({ replicas }) => replicas.length)),
]

/** Waits for rest after a change, while a client rewrites rows. Any call that fails, fails the test. */
async function settle(cluster: SimCluster, db: Client) {
  let isOver = false
  const write = async () => {
    for (let index = 0; !isOver; index += 37) {
      const { key, value } = ROWS[index % ROWS.length]!
      await db.put(key, value, { timeout: 2000 })
      await cluster.world.sleep(200)
    }
  }
  const rest = cluster.world.sleep(3000).then(() => expectRest(cluster))
  await Promise.all([write(), rest.finally(() => (isOver = true))])
  await expectRows(db)
}

test.each([MANY, { policy: 'nixmig' } as const])('replicas rise and fall under $policy, with no failed call', (setup) =>
  scenario(5, setup, async (cluster, db) => {
    for (const replicas of [5, 3, 1]) {
      await set(cluster, { replicas })
      await settle(cluster, db)
      expect(await voterCounts(db)).toEqual([replicas])
      expect((await db.status()).cluster).toMatchObject({ replicas, tolerates: (replicas - 1) / 2 })
    }
  }),
)

test('fewer replicas keep every zone, and spare the peers that are up', () =>
  scenario(1, { ...MANY, replicas: 5, zone: 'a' }, async (cluster, db) => {
    for (const zone of ['a', 'a', 'b', 'c']) await cluster.start(cluster.addMachine(), { zone }).ready
    await expectRest(cluster)
    const [, down, , b, c] = cluster.machines
    cluster.crash(down!)
    const { notes } = await set(cluster, { replicas: 3 })
    expect(notes).toEqual([expect.stringContaining(down!.peer)])
    await cluster.world.sleep(10_000)
    expect((await db.status()).cluster.tolerates).toBe(1)
    await cluster.start(down!, { zone: 'a' }).ready
    await settle(cluster, db)
    for (const { replicas } of (await db.status()).ranges) {
      expect(replicas).toHaveLength(3)
      expect(replicas).toEqual(expect.arrayContaining([b!.peer, c!.peer]))
    }
  }))

test('more replicas than peers are noted, and come as peers join', () =>
  scenario(3, {}, async (cluster, db) => {
    expect((await set(cluster, { replicas: 5 })).notes).toEqual([expect.stringContaining('need 5 peers')])
    expect((await db.status()).ranges.map(({ state }) => state)).toEqual(Array(3).fill('under-replicated'))
    await cluster.grow(5)
    await settle(cluster, db)
    expect(await voterCounts(db)).toEqual([5])
  }))

test('a move that a rise of replicas overtakes is called off', () =>
  scenario(4, { policy: 'auto' }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, 'k1200')
    const { leadMoves, gossip, context } = cluster.processOf(machines[0]!)!.components!
    const follower = primary.state.membership.members.find(({ peer }) => peer === machines[1]!.peer)!
    const outsider = gossip.live().find(({ peer }) => !machines.some((machine) => machine.peer === peer))!
    await leadMoves.addCopy(primary, outsider, 'copy', follower)
    context.cluster.merge({ configChanges: [{ name: 'replicas', serial: 1, config: { replicas: 4 } }] })
    await settle(cluster, db)
    const { members } = groupOf(cluster, 'k1200').primary.state.membership
    expect(members.map(({ replaces }) => replaces)).toEqual(Array(4).fill(undefined))
  }))

test('many ranges merge into one a peer, each row moving once, and split again under auto', () =>
  scenario(4, MANY, async (cluster, db) => {
    const before = await db.status()
    expect(before.ranges.length).toBeGreaterThan(8)
    await groupOf(cluster, 'k1200').primary.changeMembership({ type: 'shareReads', on: true })
    const takers: unknown[] = []
    cluster.logListeners.push(({ message, fields }) => message === 'handed off' && takers.push(fields.to))
    expect((await set(cluster, { policy: 'nixmig' })).notes).toEqual([expect.stringContaining('now merge')])
    await settle(cluster, db)
    const merged = await db.status()
    expect(merged.cluster.policy).toBe('nixmig')
    expect(merged.ranges).toHaveLength(4)
    expect(groupOf(cluster, 'k1200').primary.state.membership.sharesReads).not.toBe(true)
    expect(takers).toHaveLength(before.ranges.length - 4)
    expect(merged.ranges.map(({ id }) => id)).toEqual(expect.arrayContaining(takers))

    await set(cluster, { policy: 'auto' })
    await settle(cluster, db)
    expect((await db.status()).ranges.length).toBeGreaterThan(8)
  }))

test('a new policy starts its own waves', () =>
  scenario(3, {}, async (cluster) => {
    const messages = logged(cluster)
    const waves = () => messages.filter((message) => message.startsWith('a wave'))
    await cluster.world.sleep(12_000)
    expect(waves()).toEqual([])
    await set(cluster, { policy: 'item' })
    await cluster.world.sleep(12_000)
    expect(waves()).not.toEqual([])
  }))

test('a shorter repair-after replaces a peer that is already down', () =>
  scenario(4, { repairAfterMs: 3600_000 }, async (cluster, db) => {
    cluster.crash(cluster.machines[3]!)
    await cluster.world.sleep(10_000)
    expect((await db.status()).peers).toHaveLength(4)
    await set(cluster, { repairAfter: 5 })
    await cluster.world.sleep(10_000)
    expect((await db.status()).peers).toHaveLength(3)
  }))

test('a smaller range-mb splits ranges, unless that would make too many', () =>
  scenario(1, { policy: 'auto' }, async (cluster, db) => {
    await db.putMany(ROWS.map(({ key }) => ({ key, value: 'x'.repeat(500) })))
    await set(cluster, { rangeMb: 0.1 })
    await cluster.world.sleep(3000)
    expect((await db.status()).ranges.length).toBeGreaterThan(1)
    groupOf(cluster, 'k1200').primary.state.bytes += 200e6
    await expect(set(cluster, { rangeMb: 0.05 })).rejects.toThrow('choose a larger range-mb')
  }))

test('a change outlives a power cut and old flags, and reaches a peer that was down and one that joins', () =>
  scenario(3, { replicas: 3, repairAfterMs: 60_000 }, async (cluster) => {
    const [first, second, down] = cluster.machines
    cluster.crash(down!)
    const config = { replicas: 4, policy: 'auto', repairAfter: 700, rangeMb: 0.1 } as const
    expect((await set(cluster, config)).config).toEqual(config)
    for (const machine of [first!, second!]) cluster.crash(machine, { powerCut: true })
    await Promise.all([down!, second!].map((machine) => cluster.start(machine).ready))
    await cluster.start(first!).ready
    await cluster.grow(4)
    expect(configs(cluster)).toEqual(Array(4).fill(config))
  }))

test('changes at once settle alike on every peer, and a later one wins', () =>
  scenario(3, {}, async (cluster) => {
    const admins = await Promise.all(cluster.machines.map((machine) => cluster.admin(machine)))
    const changes = [{ repairAfter: 100 }, { repairAfter: 200 }, { rangeMb: 8 }]
    await Promise.all(admins.map((admin, index) => admin.setConfig(changes[index]!)))
    const settled = await admins[0]!.getConfig()
    expect([100, 200]).toContain(settled.repairAfter)
    expect(configs(cluster)).toEqual(Array(3).fill({ ...settled, rangeMb: 8 }))
    await admins[0]!.setConfig({ repairAfter: 50 })
    expect(configs(cluster).map(({ repairAfter }) => repairAfter)).toEqual([50, 50, 50])
  }))

test('a peer that is cut off, a cluster with released peers, and bad values change nothing', () =>
  scenario(3, {}, async (cluster) => {
    const before = configs(cluster)
    const bad = [{ replicas: 0 }, { replicas: 2.5 }, { policy: 'fast' }, { repairAfter: NaN }, { replica: 3 }, {}, null]
    for (const changes of bad) expect(await codeOf(set(cluster, changes as PartialConfig))).toBe('INVALID_ARGUMENT')

    cluster.world.network.partition(cluster.machines.slice(0, 1), cluster.machines)
    await expect(set(cluster, { replicas: 1 })).rejects.toThrow('only 1 of 3 peers answer, so nothing was changed')
    cluster.world.network.heal()
    await expectRest(cluster)

    for (const { context } of cluster.components()) context.cluster.admin = { ...context.cluster.admin, level: LEVEL_1 }
    await expect(set(cluster, { replicas: 1 })).rejects.toThrow('needs every peer to be upgraded')
    expect(configs(cluster)).toEqual(before)
  }))
