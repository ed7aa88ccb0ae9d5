import { Readable } from 'node:stream'
import { expect, test } from 'vitest'
import { readBackup } from '@rangewave/client'
import { contains, END, keyHex } from '@rangewave/protocol'
import { collect, type Machine, type SimCluster } from '@rangewave/sim'
import { codeOf, expectRest, ROWS, scenario } from './scenario.js'

async function recover(cluster: SimCluster, machine: Machine) {
  const admin = await cluster.admin(machine)
  const plan = await admin.planRecovery()
  await admin.recover(plan)
  return plan
}

const clientAt = (cluster: SimCluster, { address }: Machine) => cluster.client({}, [{ address }])

async function setAsideKeys(cluster: SimCluster) {
  const files = cluster.machines.flatMap(({ files }) => [...files.values()])
  const blocks = await Promise.all(files.map((file) => collect(readBackup(Readable.from([file])))))
  return new Set(blocks.flat(2).map(({ key }) => key))
}

/** Through whichever peer a key is first written, it exists for all the others. */
async function expectOneOwner(cluster: SimCluster) {
  await expectRest(cluster)
  const clients = await Promise.all(cluster.running().map((machine) => clientAt(cluster, machine)))
  for (const { key } of ROWS.filter((_, index) => index % 25 === 0)) {
    const codes = await Promise.all(clients.map((db) => codeOf(db.put(`${key}/lock`, 'mine', { ifAbsent: true }))))
    expect(codes.filter((code) => code === 'ok')).toHaveLength(1)
  }
}

test.each([1, 2, 3])('ranges that recover never heard of give way, and their rows are set aside (seed %i)', (seed) =>
  scenario(7, { seed }, async (cluster) => {
    const [survivor, ...lost] = cluster.machines
    const held = cluster.processOf(survivor!)!.components!.replicas.all()
    const unheld = ROWS.filter(({ key }) => !held.some(({ state }) => contains(state, key))).map(({ key }) => key)
    for (const machine of lost) cluster.crash(machine)
    await cluster.world.sleep(6000)
    const stretches = (await recover(cluster, survivor!)).flatMap(({ noReplica }) => noReplica)
    const named = (key: string) => stretches.some(({ lo, hi = END }) => contains({ lo, hi }, keyHex(key)))
    expect(ROWS.map(({ key }) => key).filter(named)).toEqual(unheld)
    expect(unheld).not.toEqual([])

    await Promise.all(lost.map((machine) => cluster.start(machine).ready))
    await expectOneOwner(cluster)
    await cluster.world.sleep(5000)
    expect([...(await setAsideKeys(cluster))]).toEqual(expect.arrayContaining(unheld))
  }),
)

test('recover is refused when a survivor that its plan names goes silent', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster) => {
    const [survivor, ...lost] = cluster.machines
    const joiner = cluster.addMachine()
    for (const machine of lost) cluster.crash(machine)
    cluster.start(joiner, { seeds: [{ address: survivor!.address }] })
    await cluster.world.sleep(6000)
    const admin = await cluster.admin(joiner)
    const plan = await admin.planRecovery()
    expect(plan).toMatchObject([{ survivors: [survivor!.peer], keys: ROWS.length }])
    cluster.crash(survivor!)
    expect(await codeOf(admin.recover(plan))).toBe('REFUSED')
    cluster.start(survivor!)
    await cluster.world.sleep(6000)
    await recover(cluster, survivor!)
    expect(await (await clientAt(cluster, survivor!)).count()).toBe(ROWS.length)
  }))

test('the record of a recover that was broken off does not stop a cluster that was recovered without it', () =>
  scenario(3, {}, async (cluster) => {
    const [alone, away, dead] = cluster.machines
    cluster.crash(dead!)
    cluster.world.network.partition([alone!], [away!])
    await cluster.world.sleep(6000)
    const record = { generation: 2 ** 40, spans: [{ lo: '', hi: END }], lost: [], working: [], confirmed: false }
    cluster.processOf(away!)!.components!.context.cluster.merge({ recoveries: [record] })
    await recover(cluster, alone!)
    const db = await clientAt(cluster, alone!)
    await db.put('k1200', 'recovered')
    cluster.world.network.heal()
    await cluster.start(dead!).ready
    await expectOneOwner(cluster)
    expect(await db.get('k1200')).toBe('recovered')
  }))

/** The first of three peers is recovered alone, while the others serve on, cut off from it. */
async function split(cluster: SimCluster) {
  const [alone, ...majority] = cluster.machines
  cluster.world.network.partition([alone!], majority)
  await cluster.world.sleep(6000)
  await recover(cluster, alone!)
  await (await clientAt(cluster, alone!)).put('k1200', 'recovered')
  return { alone: alone!, majority }
}

test('a majority that was cut off, and has made new ranges since, gives way on contact', () =>
  scenario(3, {}, async (cluster) => {
    const { alone, majority } = await split(cluster)
    const joiner = cluster.addMachine()
    cluster.world.network.partition([alone], [joiner])
    await cluster.start(joiner, { seeds: majority.map(({ address }) => ({ address })) }).ready
    cluster.world.network.heal()
    await expectOneOwner(cluster)
    expect(await (await clientAt(cluster, joiner)).get('k1200')).toBe('recovered')
  }))

test('if both sides of a split are recovered, one side wins whole', () =>
  scenario(2, { replicas: 2 }, async (cluster) => {
    cluster.world.network.partition([cluster.machines[0]!], [cluster.machines[1]!])
    await cluster.world.sleep(6000)
    for (const machine of cluster.machines) {
      await recover(cluster, machine)
      await (await clientAt(cluster, machine)).put(`side/${machine.name}`, 'written')
    }
    cluster.world.network.heal()
    await cluster.world.sleep(5000)
    await expectOneOwner(cluster)
    await cluster.world.sleep(5000)
    const stored = await collect((await cluster.client()).keys({ prefix: 'side/' }))
    const setAside = [...(await setAsideKeys(cluster))].filter((key) => key.startsWith('side/'))
    expect([stored.length, [...stored, ...setAside].sort()]).toEqual([1, ['side/p1', 'side/p2']])
  }))

test('an overlap that an earlier release left is never called healthy, and recover ends it', () =>
  scenario(3, {}, async (cluster) => {
    const { alone } = await split(cluster)
    // As the first release would have it, for ranges that the survivor did not know.
    const { context } = cluster.processOf(alone)!.components!
    context.cluster.admin = { ...context.cluster.admin, recoveries: [] }
    context.rpc.generation = 0
    cluster.world.network.heal()
    await cluster.world.sleep(5000)
    const status = await (await clientAt(cluster, alone)).status()
    expect(status.cluster).toMatchObject({ available: false, tolerates: 0 })
    expect(status.ranges.map(({ state }) => state)).not.toContain('ok')
    expect(status.warnings[0]).toMatch(/both own the keys/)

    expect(await recover(cluster, alone)).toMatchObject([{}, {}, {}].map(() => ({ overlappedBy: expect.any(String) })))
    await expectOneOwner(cluster)
    expect(await (await cluster.client()).get('k1200')).toBe('recovered')
  }))
