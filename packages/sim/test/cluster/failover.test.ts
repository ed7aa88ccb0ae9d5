import { expect, test, vi } from 'vitest'
import { codeOf, expectRest, expectRows, groupOf, logged, ROWS, scenario } from './scenario.js'

test('a follower takes over, and the peer that returns on a new address leads again with no keys moved', () =>
  scenario(5, {}, async (cluster, db) => {
    const messages = logged(cluster)
    const [home] = groupOf(cluster, 'k1200').machines
    cluster.crash(home!)
    await db.put('k1200', 'v200')
    const { peers, ranges, cluster: health } = await db.status()
    expect(peers.filter(({ state }) => state === 'down').map(({ id }) => id)).toEqual([home!.peer])
    expect(ranges.filter(({ replicas }) => replicas.includes(home!.peer)).map(({ state }) => state)).not.toContain('ok')
    expect(health).toMatchObject({ available: true, tolerates: 0 })

    await cluster.start(home!, { seeds: [] }, { address: cluster.world.newAddress() }).ready
    await expectRest(cluster)
    expect(groupOf(cluster, 'k1200').machines[0]).toBe(home)
    expect(messages).not.toContain('handoff begun')
    expect(messages).not.toContain('replaced a replica by a snapshot')
  }))

test('a replica that has fallen behind the log gets a snapshot in chunks', () =>
  scenario(3, { tunables: { logBytesMax: 5000, logCutBytes: 1000, pieceBytesMax: 300 } }, async (cluster, db) => {
    const messages = logged(cluster)
    cluster.crash(cluster.machines[2]!)
    for (const { key, value } of ROWS) await db.put(key, value)
    await cluster.start(cluster.machines[2]!).ready
    await expectRest(cluster)
    expect(messages).toContain('replaced a replica by a snapshot')
  }))

test('after the grace period replicas are rebuilt, and the peer that then returns is a joiner', () =>
  scenario(5, { repairAfterMs: 10_000 }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, 'k1200')
    cluster.crash(machines[0]!)
    await expectRest(cluster)
    const repaired = await db.status()
    expect(repaired.ranges.map(({ state }) => state)).toEqual(['ok', 'ok', 'ok', 'ok'])
    await db.del('k1200')

    await cluster.start(machines[0]!).ready
    await expectRest(cluster)
    expect((await db.status()).ranges.map(({ id }) => id)).not.toContain(primary.replica.id)
    expect(await db.get('k1200')).toBeUndefined()
  }))

test('a peer with a wiped folder joins as a new one at the old address', () =>
  scenario(3, { repairAfterMs: 10_000 }, async (cluster, db) => {
    const machine = cluster.machines[1]!
    cluster.crash(machine)
    machine.wipe()
    await cluster.start(machine).ready
    await expectRest(cluster)
    expect((await db.status()).peers.map(({ state }) => state)).toEqual(['up', 'up', 'up'])
    await expectRows(db)
  }))

test('a cluster that was down for a day comes back whole, with all but its seed on new addresses', () =>
  scenario(6, {}, async (cluster, db) => {
    const before = (await db.status()).ranges.map(({ id }) => id)
    await db.close()
    const [seed, ...others] = cluster.machines
    for (const machine of cluster.machines) cluster.crash(machine, { powerCut: true })
    await cluster.world.sleep(24 * 3600_000)
    for (const machine of others)
      cluster.start(machine, { seeds: [{ address: seed!.address }] }, { address: cluster.world.newAddress() })
    await cluster.start(seed!, { seeds: [] }).ready
    await expectRest(cluster)
    const again = await cluster.client()
    expect((await again.status()).ranges.map(({ id }) => id)).toEqual(before)
    await expectRows(again)
  }))

test('a clean stop passes the lead on, so that no write waits for an election', () =>
  scenario(3, {}, async (cluster, db) => {
    const { electionTicks, tickMs } = cluster.tunables
    for (const machine of cluster.machines) {
      await cluster.processOf(machine)!.stop()
      for (const key of ['k1000', 'k1200', 'k1399']) await db.put(key, 'v', { timeout: (electionTicks * tickMs) / 2 })
      expect(machine.running).toBe(false)
      await cluster.start(machine).ready
    }
  }))

test('a minority says OUTCOME_UNKNOWN of a write that it logged, and UNAVAILABLE of the rest', () =>
  scenario(3, {}, async (cluster, db) => {
    const [, ...followers] = groupOf(cluster, 'k1200').machines
    await db.get('k1200')
    for (const machine of followers) cluster.crash(machine)
    expect(await codeOf(db.put('k1200', 'doubtful'))).toBe('OUTCOME_UNKNOWN')
    expect(await codeOf(db.put('k1200', 'never'))).toBe('UNAVAILABLE')
    expect(await codeOf(db.get('k1200'))).toBe('UNAVAILABLE')
    expect(await db.get('k1200', { consistency: 'stale' })).toBe('v200')
    expect((await db.status()).cluster).toMatchObject({ available: false, tolerates: 0 })
  }))

test('a failed disk write stops its peer with the cause, and the write goes through elsewhere once', () =>
  scenario(3, {}, async (cluster, db) => {
    const [home] = groupOf(cluster, 'k1200').machines
    const { ended } = cluster.processOf(home!)!
    home!.failNextWrite()
    const { version } = await db.put('k1200+', 'once', { ifAbsent: true })
    expect(await ended).toMatchObject({
      reason: 'failed',
      error: { message: expect.stringMatching(/disk write failed/) },
    })
    expect(await db.getEntry('k1200+')).toMatchObject({ value: 'once', version })
  }))

test('with one replica, a write that the disk refused is never acknowledged', () =>
  scenario(1, {}, async (cluster, db) => {
    cluster.machines[0]!.failNextWrite()
    expect(await codeOf(db.put('k1200', 'lost'))).toBe('OUTCOME_UNKNOWN')
  }))

test('one snapshot is enough, though more than a whole log is written while it travels', () =>
  scenario(3, { tunables: { logBytesMax: 16_000, logCutBytes: 1000, pieceBytesMax: 100 } }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, 'k1000')
    const messages = logged(cluster)
    const writeFor = async (durationMs: number) => {
      for (const untilMs = cluster.world.nowMs + durationMs; cluster.world.nowMs < untilMs;)
        await db.put('k1000', 'x'.repeat(2000))
    }
    cluster.crash(machines[2]!)
    await writeFor(2000)
    cluster.start(machines[2]!)
    await writeFor(2000)
    expect(messages.filter((message) => message === 'replaced a replica by a snapshot')).toHaveLength(1)
    expect(primary.state.applied - primary.leader.minMatchIndex).toBeLessThan(50)
  }))

test('a primary whose disk hangs takes only so many writes, and then stops', () =>
  scenario(3, { tunables: { pendingBytesMax: 100_000, diskTimeoutMs: 5000 } }, async (cluster, db) => {
    const { ended, components } = cluster.processOf(groupOf(cluster, 'k1000').machines[0]!)!
    vi.spyOn(components!.context.store['disk'], 'write').mockReturnValue(new Promise(() => {}))
    for (let index = 0; index < 40; index++) await db.put(`k1000${index}`, 'x'.repeat(20_000))
    expect(components!.context.store.unsyncedBytes).toBeLessThan(300_000)
    expect(await ended).toMatchObject({
      reason: 'failed',
      error: { message: expect.stringMatching(/not ended in 5 s/) },
    })
  }))
