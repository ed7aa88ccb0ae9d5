import { expect, test } from 'vitest'
import { encodeRow } from '@rangewave/protocol'
import { codeOf, expectRest, expectRows, groupOf, ROWS, scenario } from './scenario.js'

test.each([1, 3])('peers leave one by one, down to the last, which refuses (%i copies)', (replicas) =>
  scenario(5, { replicas }, async (cluster, db) => {
    for (const machine of cluster.machines.slice(0, 4)) {
      const { ended } = cluster.processOf(machine)!
      expect(await (await cluster.admin(machine)).leave()).toBe(machine.peer)
      expect(await ended).toEqual({ reason: 'left' })
      await expectRest(cluster)
    }
    expect(await codeOf((await cluster.admin()).leave())).toBe('REFUSED')
    await expectRows(db)
  }),
)

test('two peers that leave at once cannot both go', () =>
  scenario(2, {}, async (cluster) => {
    const admins = await Promise.all(cluster.machines.map((machine) => cluster.admin(machine)))
    expect(await Promise.all(admins.map((admin) => codeOf(admin.leave())))).not.toEqual(['ok', 'ok'])
    await cluster.world.sleep(1000)
    await expectRows(await cluster.client())
  }))

test('check finds a copy that differs, a wrong count and a peer that is down', () =>
  scenario(3, {}, async (cluster) => {
    const admin = await cluster.admin()
    expect(await admin.check()).toEqual({ ok: true, faults: [], peers: 3, ranges: 3, keys: ROWS.length })
    const { primary, machines } = groupOf(cluster, 'k1200')
    const backup = cluster.processOf(machines[1]!)!.parts!.copies.get(primary.copy.id)!
    backup.range.table.put('rk1200', encodeRow(1, Buffer.from('v999')))
    expect((await admin.check()).faults).toEqual([expect.stringMatching(/copies of range \w+ differ/)])
    backup.range.table.delete('rk1200')
    expect((await admin.check()).faults).toContainEqual(expect.stringMatching(/holds \d+ keys but counts/))
    cluster.crash(cluster.machines[2]!)
    expect((await admin.check()).faults).toContain(`peer ${cluster.machines[2]!.peer} does not answer`)
  }))

test('recover does nothing to a healthy cluster', () =>
  scenario(3, {}, async (cluster) => {
    const admin = await cluster.admin()
    expect(await admin.planRecovery()).toEqual([])
    const invented = { lo: '', ranges: [], lostPeers: [], survivors: [], keys: 0 }
    expect(await codeOf(admin.recover([invented]))).toBe('REFUSED')
  }))

test.each([3, 6])('recover rebuilds from the survivors, and the lost peers cannot revive old data (%i peers)', (size) =>
  scenario(size, { repairAfterMs: 10_000 }, async (cluster, db) => {
    const lost = groupOf(cluster, 'k1200').machines.slice(0, 2)
    // The survivor may have this in its log without knowing that it committed.
    const { version } = await db.put('k1200', 'v200')
    await cluster.world.sleep(50)
    for (const machine of lost) cluster.crash(machine)
    await cluster.world.sleep(5000)

    const admin = await cluster.admin()
    const plan = await admin.planRecovery()
    expect(plan.flatMap(({ lostPeers }) => lostPeers)).toEqual(expect.arrayContaining(lost.map(({ peer }) => peer)))
    await admin.recover(plan)
    await expectRows(db)
    expect(await db.getEntry('k1200')).toMatchObject({ version })
    expect((await db.put('k1200', 'after')).version).toBeGreaterThan(version + 2 ** 31)
    await expectRest(cluster)

    await Promise.all(lost.map((machine) => cluster.start(machine).ready))
    await expectRest(cluster)
    await expectRows(db, ROWS.with(200, { key: 'k1200', value: 'after' }))
  }),
)

test('recover gives a range with no survivor its keys back, empty, and says so', () =>
  scenario(3, { replicas: 1 }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, 'k1200')
    const { lo, hi } = primary.state
    cluster.crash(machines[0]!)
    const admin = await cluster.admin()
    const plan = await admin.planRecovery()
    expect(plan).toMatchObject([{ ranges: [primary.copy.id], lostPeers: [machines[0]!.peer], survivors: [], keys: 0 }])
    await admin.recover(plan)
    await expectRest(cluster)
    await expectRows(
      db,
      ROWS.filter(({ key }) => key < lo || key >= hi),
    )
  }))

const MID_HANDOFF = ['released', 'adopted', 'delivered'].flatMap((step) =>
  ['source', 'target'].map((role) => [role, step]),
)

test.each(MID_HANDOFF)('recover loses nothing when a %s loses its majority as a piece is %s', (role, step) =>
  scenario(7, { repairAfterMs: 10_000, tunables: { pieceBytesMax: 100 } }, async (cluster, db) => {
    const source = groupOf(cluster, 'k1000')
    const target = groupOf(cluster, source.primary.state.hi)
    const [victims, spared] = role === 'source' ? [source, target] : [target, source]
    const shared = (machine: (typeof spared.machines)[number]) => Number(spared.machines.includes(machine))
    const lost = victims.machines.toSorted((a, b) => shared(a) - shared(b)).slice(0, 2)
    let steps = 0
    cluster.logListeners.push(({ message }) => {
      if (message === `handoff ${step}` && ++steps === 2)
        cluster.world.after(0, () => lost.forEach((each) => cluster.crash(each)))
    })
    const { handoffs, core } = cluster.processOf(source.machines[0]!)!.parts!
    const gift = { target: target.primary.copy.describe(), side: 'right', goal: 'k1001', reason: 'nix' } as const
    core.tasks.spawn(() => handoffs.giverOf(source.primary).give(gift))
    await cluster.world.sleep(8000)

    const admin = await cluster.admin()
    const plan = await admin.planRecovery()
    expect(plan).not.toEqual([])
    await admin.recover(plan)
    await expectRest(cluster)
    await expectRows(db)
  }),
)
