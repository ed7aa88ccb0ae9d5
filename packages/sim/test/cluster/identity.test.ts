import { expect, test } from 'vitest'
import type { Machine, SimCluster } from '@rangewave/sim'
import { expectRest, expectRows, logged, ROWS, scenario } from './scenario.js'

const refusal = (text: string) => ({
  reason: 'failed',
  error: { code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) },
})

function copyOf(cluster: SimCluster, original: Machine) {
  const copy = cluster.world.machine('copy')
  copy.copyFolderFrom(original)
  return copy
}

async function expectAt(cluster: SimCluster, original: Machine) {
  await expectRest(cluster)
  for (const { context } of cluster.components()) {
    expect(context.rpc.addressBook.get(original.peer)?.address).toBe(original.address)
  }
}

test.each([1, 3])('a copied folder is refused while its original runs, and nobody notices (%i peers)', (size) =>
  scenario(size, {}, async (cluster, db) => {
    const original = cluster.machines[0]!
    const messages = logged(cluster)
    const { ended } = cluster.start(copyOf(cluster, original), { seeds: [] })
    expect(await ended).toMatchObject(refusal(`running at ${original.address}`))
    expect(messages).toEqual([])
    await expectAt(cluster, original)
    await expectRows(db)
  }),
)

test('a copy is refused when its original has moved since, also while that one is down', () =>
  scenario(3, {}, async (cluster) => {
    const original = cluster.machines[1]!
    const copy = copyOf(cluster, original)
    cluster.crash(original)
    await cluster.start(original, {}, { address: cluster.world.newAddress() }).ready
    await expectRest(cluster)
    expect(await cluster.start(copy).ended).toMatchObject(refusal(`running at ${original.address}`))
    cluster.crash(original)
    expect(await cluster.start(copy).ended).toMatchObject(refusal('an old copy'))
    await cluster.start(original).ready
    await expectAt(cluster, original)
  }))

test('a folder that was moved serves on its new machine, and the one that was left behind is refused', () =>
  scenario(3, {}, async (cluster, db) => {
    const old = cluster.machines[1]!
    cluster.crash(old, { powerCut: true })
    const moved = copyOf(cluster, old)
    await cluster.start(moved).ready
    await expectAt(cluster, moved)
    expect(await cluster.start(old).ended).toMatchObject(refusal(`running at ${moved.address}`))
    await expectRows(db)
  }))

test.each([1, 3])('of two that start at once, one ends (%i peers)', (size) =>
  scenario(size, {}, async (cluster) => {
    const original = cluster.machines[0]!
    cluster.crash(original)
    const copy = copyOf(cluster, original)
    const endings = [original, copy].map((machine) => cluster.start(machine).ended)
    expect(await Promise.race(endings)).toMatchObject(refusal('running at'))
    await cluster.world.sleep(20_000)
    const left = [original, copy].filter(({ running }) => running)
    expect(left).toHaveLength(1)
    await expectAt(cluster, left[0]!)
    await expectRows(await cluster.client())
  }),
)

test.each(['lives', 'has died'])('an original that was stalled gets its place back from a copy that %s', (fate) =>
  scenario(3, {}, async (cluster, db) => {
    const original = cluster.machines[1]!
    const copy = copyOf(cluster, original)
    original.stall(8000)
    const { ready, ended } = cluster.start(copy, { seeds: [] })
    await ready
    for (const { key, value } of ROWS.filter((_, index) => index % 40 === 0)) await db.put(key, value)
    if (fate === 'lives') expect(await ended).toMatchObject(refusal(`running at ${original.address}`))
    else cluster.crash(copy)
    await cluster.world.sleep(25_000)
    expect(original.running).toBe(true)
    await expectAt(cluster, original)
    await expectRows(db)
  }),
)

test('a copy whose clock is behind does not end an original that has run for longer', () =>
  scenario(3, {}, async (cluster, db) => {
    const original = cluster.machines[1]!
    const copy = copyOf(cluster, original)
    cluster.crash(original)
    await cluster.start(original).ready
    await cluster.world.sleep(20_000)
    cluster.world.network.partition([copy], cluster.machines)
    const { ready, ended } = cluster.start(copy, { seeds: [] }, { clockOffsetMs: -60_000 })
    await ready
    cluster.world.network.heal()
    expect(await ended).toMatchObject(refusal(`running at ${original.address}`))
    await expectAt(cluster, original)
    await expectRows(db)
  }))

test('a copy that is put back after a crash has the replicas that are behind rebuilt', () =>
  scenario(3, {}, async (cluster, db) => {
    const original = cluster.machines[1]!
    const copy = copyOf(cluster, original)
    await db.putMany(ROWS)
    await cluster.world.sleep(1000)
    cluster.crash(original)
    const messages = logged(cluster)
    cluster.start(copy)
    await cluster.world.sleep(25_000)
    expect(messages.some((message) => message.includes('lacks entries'))).toBe(true)
    expect(copy.running).toBe(true)
    await expectRest(cluster)
    await expectRows(db)
  }))
