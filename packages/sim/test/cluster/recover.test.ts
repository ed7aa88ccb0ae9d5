import { expect, test } from 'vitest'
import type { Machine, SimCluster } from '@rangewave/sim'
import { codeOf, expectRest, expectRows, groupOf, ROWS, scenario } from './scenario.js'

type Group = ReturnType<typeof groupOf>

/** Runs `action` in the tick of the `times`th log line with this message. */
function at(
  cluster: SimCluster,
  message: string,
  action: (machine: Machine, fields: Record<string, unknown>) => void,
  times = 1,
) {
  cluster.logListeners.push((line) => line.message === message && --times === 0 && action(line.machine, line.fields))
}

async function recover(cluster: SimCluster) {
  const admin = await cluster.admin()
  const plan = await admin.planRecovery()
  expect(plan).not.toEqual([])
  await admin.recover(plan)
}

async function bringBack(cluster: SimCluster) {
  await Promise.all(cluster.machines.filter(({ running }) => !running).map((machine) => cluster.start(machine).ready))
}

/** Starts a handoff in which `victim` loses its primary and one follower at the second piece's `step`. */
async function loseMajorityMidHandoff(cluster: SimCluster, side: 'left' | 'right', victim: string, step: string) {
  const first = groupOf(cluster, 'k1000')
  const second = groupOf(cluster, first.primary.state.hi)
  const [source, target]: Group[] = side === 'right' ? [first, second] : [second, first]
  const [victims, spared] = victim === 'source' ? [source!, target!] : [target!, source!]
  const [primary, ...followers] = victims.machines
  const lost = [primary!, followers.find((machine) => !spared.machines.includes(machine)) ?? followers[0]!]
  at(cluster, `handoff ${step}`, () => cluster.world.after(0, () => lost.forEach((each) => cluster.crash(each))), 2)
  const { handoffs, context } = cluster.processOf(source!.machines[0]!)!.components!
  const goal = side === 'right' ? 'k1001' : ROWS.findLast(({ key }) => key < source!.primary.state.hi)!.key
  const plan = { target: target!.primary.replica.describe(), side, goal, reason: 'nix' } as const
  context.tasks.spawn(() => handoffs.handoffSourceOf(source!.primary).handOff(plan, { pace: () => 0 }))
  await cluster.world.sleep(9000)
}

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
    expect(plan).toMatchObject([
      { ranges: [primary.replica.id], lostPeers: [machines[0]!.peer], survivors: [], keys: 0 },
    ])
    await admin.recover(plan)
    await expectRest(cluster)
    await expectRows(
      db,
      ROWS.filter(({ key }) => key < lo || key >= hi),
    )
  }))

const SMALL_PIECES = { repairAfterMs: 600_000, tunables: { pieceBytesMax: 100 } }

test.each([
  ['source', 'right', 'released'],
  ['source', 'left', 'adopted'],
  ['source', 'right', 'delivered'],
  ['target', 'left', 'released'],
  ['target', 'right', 'adopted'],
  ['target', 'left', 'delivered'],
] as const)('recover loses nothing when the %s of a move to the %s goes as a piece is %s', (victim, side, step) =>
  scenario(6, SMALL_PIECES, async (cluster, db) => {
    await loseMajorityMidHandoff(cluster, side, victim, step)
    await recover(cluster)
    await expectRows(db)
    await bringBack(cluster)
    await expectRest(cluster)
    await expectRows(db)
  }),
)

test('a recovery that is broken off loses nothing when the lost peers return, and can be run again', () =>
  scenario(6, SMALL_PIECES, async (cluster, db) => {
    await loseMajorityMidHandoff(cluster, 'right', 'source', 'delivered')
    await cluster.world.sleep(5000)
    at(cluster, 'adding a learner', (machine) => cluster.crash(machine))
    expect(await codeOf(recover(cluster))).toBe('OUTCOME_UNKNOWN')
    await bringBack(cluster)
    await cluster.world.sleep(10_000)
    await recover(cluster)
    await expectRest(cluster)
    await expectRows(db)
  }))

test('a crash just after the new range is placed leaves the old one retired', () =>
  scenario(5, { repairAfterMs: 600_000 }, async (cluster, db) => {
    const { machines } = groupOf(cluster, 'k1399')
    let retired: string[] = []
    for (const machine of machines.slice(0, 2)) cluster.crash(machine)
    at(cluster, 'recovered lost keys', (machine, { replaces }) => {
      retired = replaces as string[]
      cluster.crash(machine)
    })
    await cluster.world.sleep(5000)
    expect(await codeOf(recover(cluster))).toBe('OUTCOME_UNKNOWN')
    await bringBack(cluster)
    await cluster.world.sleep(10_000)
    const admin = await cluster.admin()
    await admin.recover(await admin.planRecovery())
    await expectRest(cluster)
    await expectRows(db)
    await cluster.world.sleep(10_000)
    expect(cluster.components().some(({ replicas }) => replicas.get(retired[0]!))).toBe(false)
  }))

test('a new range whose survivor has not seen it take any keys is retired too', () =>
  scenario(5, { repairAfterMs: 600_000 }, async (cluster, db) => {
    at(cluster, 'handoff adopted', (machine, { range }) => {
      const { lo } = cluster.processOf(machine)!.components!.replicas.get(range as string)!.state
      for (const lost of groupOf(cluster, lo).machines.slice(0, 2)) cluster.crash(lost)
    })
    cluster.start(cluster.addMachine())
    await cluster.world.sleep(15_000)
    await recover(cluster)
    await bringBack(cluster)
    await expectRest(cluster)
    await expectRows(db)
  }))

test('a majority is judged by the newest members, also when their promotion never committed', () =>
  scenario(5, { repairAfterMs: 5000 }, async (cluster, db) => {
    at(cluster, 'promoting a learner', (machine, { range, replicaId }) => {
      const learner = cluster
        .processOf(machine)!
        .components!.replicas.get(range as string)!
        .peerAt(replicaId as number)
      cluster.crash(cluster.machines.find(({ peer }) => peer === learner)!)
    })
    cluster.crash(groupOf(cluster, 'k1000').machines[1]!)
    await cluster.world.sleep(20_000)
    await recover(cluster)
    await expectRows(db)
  }))
