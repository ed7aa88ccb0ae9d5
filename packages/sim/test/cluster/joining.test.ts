import { expect, test } from 'vitest'
import { clientOf, SimCluster } from '@rangewave/sim'
import { codeOf, expectRest, expectRows, scenario } from './scenario.js'

test.each([1, 2, 3])('twelve peers join an empty store at once, before their seed is up (seed %i)', async (seed) => {
  const cluster = new SimCluster(seed, { policy: 'off' })
  await cluster.world.run(async () => {
    const first = cluster.addMachine()
    const seeds = [{ address: first.address }]
    const joiners = Array.from({ length: 12 }, () => cluster.start(cluster.addMachine(), { seeds }))
    await cluster.world.sleep(20_000)
    await Promise.all([cluster.start(first, { seeds: [] }), ...joiners].map(({ ready }) => ready))
    await expectRest(cluster)
    expect((await (await cluster.client()).status()).ranges).toHaveLength(13)
  })
})

test('replicas grow from one to two to three by the time each joiner is ready', () =>
  scenario(1, {}, async (cluster, db) => {
    for (const size of [2, 3]) {
      await cluster.grow(size)
      const { ranges } = await db.status()
      expect(ranges.map(({ replicas }) => replicas.length)).toEqual(Array(size).fill(size))
    }
    expect((await db.status()).cluster.tolerates).toBe(1)
  }))

test('a joiner takes half of the heaviest range, and its share of the followers', () =>
  scenario(4, {}, async (cluster, db) => {
    const heaviest = Math.max(...(await db.status()).ranges.map(({ keys }) => keys))
    await cluster.world.sleep(60_000)
    await cluster.grow(5)
    await cluster.world.sleep(20_000)
    const { ranges, peers } = await db.status()
    const own = ranges.find(({ primary }) => primary === cluster.machines[4]!.peer)!
    expect(Math.abs(own.keys - heaviest / 2)).toBeLessThan(5)
    expect(peers.map(({ copies }) => copies)).toEqual([3, 3, 3, 3, 3])
    await expectRows(db)
  }))

test('replicas end up in distinct zones, even when the zones came one after another', () =>
  scenario(2, { zone: 'a' }, async (cluster, db) => {
    await cluster.grow(4, { zone: 'b' })
    await cluster.grow(6, { zone: 'c' })
    await cluster.world.sleep(30_000)
    const { ranges, peers } = await db.status()
    const zones = ranges.map(({ replicas }) => replicas.map((peer) => peers.find(({ id }) => id === peer)!.zone).sort())
    expect(zones).toEqual(Array(6).fill(['a', 'b', 'c']))
  }))

test('the first peer fixes the settings, and a folder of another cluster is refused', () =>
  scenario(1, { replicas: 2 }, async (cluster, db) => {
    await cluster.grow(3, { replicas: 5 })
    await expectRest(cluster)
    expect((await db.status()).ranges.map(({ replicas }) => replicas.length)).toEqual([2, 2, 2])
    const stranger = cluster.addMachine()
    await cluster.start(stranger, { seeds: [] }).ready
    cluster.crash(stranger)
    expect(await codeOf(cluster.start(stranger).ready)).toBe('INVALID_ARGUMENT')
  }))

test('a client that can reach only one peer is served through it', () =>
  scenario(5, {}, async (cluster) => {
    const [door, ...others] = cluster.machines
    const { session, machine, close } = await cluster.session({}, [{ address: door!.address }])
    const db = clientOf({ session, close })
    cluster.world.network.partition([machine], others)
    await db.put('k1399', 'v399')
    await expectRows(db)
  }))
