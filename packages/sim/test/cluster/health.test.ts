import { expect, test } from 'vitest'
import type { Client } from '@rangewave/client'
import type { SimCluster } from '@rangewave/sim'
import { codeOf, expectRest, expectRows, groupOf, logged, scenario } from './scenario.js'

async function msUntilWrite({ world }: SimCluster, db: Client, limitMs: number) {
  const startMs = world.nowMs
  while ((await codeOf(db.put('k1200', 'v200'))) !== 'ok' && world.nowMs - startMs < limitMs);
  return world.nowMs - startMs
}

test.each([600, 3000])('an election finishes when every sync takes %i ms', (syncMs) =>
  scenario(3, {}, async (cluster, db) => {
    for (const machine of cluster.machines) machine.slowDisk(syncMs)
    cluster.crash(groupOf(cluster, 'k1200').machines[0]!)
    expect(await msUntilWrite(cluster, db, 120_000)).toBeLessThan(5000 + 15 * syncMs)
  }),
)

test('an election finishes when a round trip takes as long as the election timeout', () =>
  scenario(5, { replicas: 5 }, async (cluster, db) => {
    for (const from of cluster.machines) for (const to of cluster.machines) cluster.world.network.delay(from, to, 650)
    cluster.crash(groupOf(cluster, 'k1200').machines[0]!)
    expect(await msUntilWrite(cluster, db, 120_000)).toBeLessThan(30_000)
  }))

test('with every disk slow, the lead returns to a home peer in one election, though writes keep coming', () =>
  scenario(3, {}, async (cluster, db) => {
    const [home] = groupOf(cluster, 'k1200').machines
    for (const machine of cluster.machines) machine.slowDisk(1500)
    cluster.crash(home!)
    await msUntilWrite(cluster, db, 120_000)
    const { id, raft } = groupOf(cluster, 'k1200').primary.replica
    const { term } = raft
    cluster.start(home!)
    for (const endMs = cluster.world.nowMs + 40_000; cluster.world.nowMs < endMs; await cluster.world.sleep(300)) {
      void codeOf(db.put('k1200', 'v200'))
    }
    expect(cluster.processOf(home!)!.components!.replicas.get(id)!.raft).toMatchObject({
      role: 'leader',
      term: term + 1,
    })
  }))

test('a home peer whose disk is too slow to win an election is seldom given the lead', () =>
  scenario(3, {}, async (cluster, db) => {
    const [home] = groupOf(cluster, 'k1200').machines
    cluster.crash(home!)
    await db.put('k1200', 'v200')
    home!.slowDisk(2000)
    cluster.start(home!)
    const messages = logged(cluster)
    for (const endMs = cluster.world.nowMs + 300_000; cluster.world.nowMs < endMs; await cluster.world.sleep(200)) {
      await codeOf(db.put('k1200', 'v200'))
    }
    expect(messages.filter((message) => message === 'no longer primary').length).toBeLessThan(8)
  }))

test('rows that fill a narrow link cause no election', () =>
  scenario(3, {}, async (cluster, db) => {
    const messages = logged(cluster)
    for (const machine of cluster.machines) machine.bytesPerMs = 250
    const put = (n: number) => db.put(`k1200/${n}`, 'x'.repeat(1_000_000), { timeout: 120_000 })
    await Promise.all([0, 1, 2, 3].map(put))
    expect(messages).not.toContain('became primary')
  }))

test('a leave just after a crash is refused with nothing changed, and works once the peer is back', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster, db) => {
    const [, leaver, dead] = groupOf(cluster, 'k1200').machines
    const layout = async () => (await db.status()).ranges.map(({ id, replicas }) => ({ id, replicas }))
    const before = await layout()
    const admin = await cluster.admin(leaver)
    cluster.crash(dead!)
    await expect(admin.leave()).rejects.toThrow(`while ${dead!.peer} is down or catching up`)
    expect(await layout()).toEqual(before)
    await expectRows(db)
    cluster.start(dead!)
    expect(await codeOf(admin.leave())).toBe('ok')
  }))

test('a voter is not removed on the word of one that crashed after the leave began', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster, db) => {
    const [, leaver, dead] = groupOf(cluster, 'k1200').machines
    cluster.logListeners.push(({ message }) => message === 'leaving' && cluster.crash(dead!))
    expect(await codeOf((await cluster.admin(leaver)).leave())).toBe('UNAVAILABLE')
    await db.put('k1200', 'v200')
    await expectRows(db)
  }))

test('a voter that is taking a snapshot counts neither for status nor for a leave', () =>
  scenario(3, { tunables: { logBytesMax: 50_000, logCutBytes: 1000, pieceBytesMax: 10_000 } }, async (cluster, db) => {
    const [primary, leaver, behind] = groupOf(cluster, 'k1200').machines
    cluster.crash(behind!)
    await cluster.world.sleep(3000)
    for (let n = 0; n < 100; n++) await db.put(`k1200/${n}`, 'x'.repeat(10_000))
    cluster.world.network.delay(primary!, behind!, 100)
    const messages = logged(cluster)
    await cluster.start(behind!).ready
    const { cluster: health, ranges } = await db.status()
    expect([health.tolerates, ranges.some(({ state }) => state === 'under-replicated')]).toEqual([0, true])
    expect(await codeOf((await cluster.admin(leaver)).leave())).toBe('ok')
    expect(messages.indexOf('leaving')).toBeGreaterThan(messages.lastIndexOf('replaced a replica by a snapshot'))
    expect(messages).toContain('replaced a replica by a snapshot')
  }))

test('a voter that answers heartbeats and cannot sync does not count', () =>
  scenario(3, {}, async (cluster, db) => {
    groupOf(cluster, 'k1200').machines[2]!.slowDisk(40_000)
    await db.put('k1200', 'v200')
    await cluster.world.sleep(5000)
    expect((await db.status()).cluster).toMatchObject({ available: true, tolerates: 0 })
  }))

test.each([300, 2000])('a peer that crashes %i ms after each start leads again only once it is stable', (downMs) =>
  scenario(4, {}, async (cluster) => {
    const [home] = groupOf(cluster, 'k1200').machines
    let leads = 0
    cluster.logListeners.push(({ machine, message }) => machine === home && message === 'became primary' && leads++)
    for (let crashes = 0; crashes < 30; crashes++) {
      cluster.crash(home!)
      await cluster.world.sleep(downMs)
      cluster.start(home!)
      await cluster.world.sleep(4000)
    }
    expect(leads).toBe(1)
    await cluster.world.sleep(330_000)
    await expectRest(cluster)
    expect(groupOf(cluster, 'k1200').machines[0]).toBe(home)
  }),
)

test('a clean stop ends a probation', () =>
  scenario(3, {}, async (cluster) => {
    const [home] = groupOf(cluster, 'k1200').machines
    for (let crashes = 0; crashes < 8; crashes++) {
      cluster.crash(home!)
      await cluster.start(home!).ready
    }
    await cluster.processOf(home!)!.stop()
    await cluster.start(home!).ready
    await cluster.world.sleep(3000)
    expect(groupOf(cluster, 'k1200').machines[0]).toBe(home)
  }))

test('an announced address that nobody can reach is named at both ends and in status, until it is mended', () =>
  scenario(2, {}, async (cluster, db) => {
    const machine = cluster.addMachine()
    const announce = cluster.world.newAddress()
    const namers = new Set()
    cluster.logListeners.push(
      (line) => line.level === 'warn' && line.fields.address === announce && namers.add(line.machine),
    )
    cluster.start(machine, {}, { announce })
    await cluster.world.sleep(15_000)
    expect(namers).toContain(machine)
    expect(namers).toContain(cluster.machines[0])
    expect((await db.status()).warnings).toEqual([expect.stringContaining(announce)])
    cluster.crash(machine)
    await cluster.start(machine).ready
    await expectRest(cluster)
    expect((await db.status()).warnings).toEqual([])
  }))

test('a partition that heals draws no such warning', () =>
  scenario(4, {}, async (cluster) => {
    const messages = logged(cluster)
    cluster.world.network.partition(cluster.machines.slice(0, 1), cluster.machines.slice(1))
    await cluster.world.sleep(30_000)
    cluster.world.network.heal()
    await expectRest(cluster)
    expect(messages.filter((message) => message.includes('cannot be reached'))).toEqual([])
  }))
