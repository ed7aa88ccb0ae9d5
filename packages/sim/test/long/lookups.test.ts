import { expect, test } from 'vitest'
import { GET, Request } from '@rangewave/protocol'
import { SimCluster } from '@rangewave/sim'

const PEERS = 1024
const LOOKUPS = 300

test('among 1,024 peers a cold lookup averages at most 12 hops, and a warm one takes one', async () => {
  const tunables = {
    tickMs: 2000,
    maintenanceMs: 5000,
    gossipMs: 20_000,
    peerInfoTtlMs: 600_000,
    linkRepairCapMs: 600_000,
    peerInfosSentMax: 4,
  }
  const cluster = new SimCluster(1, { replicas: 1, policy: 'off', tunables })
  const { world } = cluster
  const keys = Array.from({ length: 8 * PEERS }, (_, index) => `k${10_000 + index}`)
  const anyOf = <T>(items: T[]) => items[Math.floor(world.random() * items.length)]!
  const mean = (values: number[]) => values.reduce((sum, value) => sum + value) / values.length

  await world.run(async () => {
    await cluster.grow(1)
    await (await cluster.client()).putMany(keys.map((key) => ({ key, value: key })))
    while (cluster.machines.length < PEERS) {
      const seeds = cluster.machines.map(({ address }) => [{ address }])
      await Promise.all(seeds.map((seed) => cluster.start(cluster.addMachine(), { seeds: seed }).ready))
    }
    await world.sleep(10_000)
    expect(cluster.components().flatMap(({ replicas }) => replicas.primaries())).toHaveLength(PEERS)

    let hops = 0
    world.network.settings.onFrame = (_from, _to, protocol, frame) => {
      if (
        protocol === 'data' &&
        Buffer.from(frame).includes(`\x03${GET.name}`) &&
        Request.decode(frame).method === GET.name
      )
        hops++
      return 0
    }
    const [cold, warm]: number[][] = [[], []]
    for (let lookup = 0; lookup < LOOKUPS; lookup++) {
      const [entry, key] = [anyOf(cluster.machines), anyOf(keys)]
      const { cache } = cluster.processOf(entry)!.components!.context.routes
      for (const { range } of keys.flatMap((each) => cache.find({ key: each }) ?? [])) cache.forget(range.id)
      const db = await cluster.client({}, [{ address: entry.address }])
      for (const counts of [cold!, warm!]) {
        hops = 0
        expect(await db.get(key)).toBe(key)
        counts.push(hops)
      }
      await db.close()
    }
    console.info(`hops from the client on, cold: mean ${mean(cold!).toFixed(2)}, most ${Math.max(...cold!)}`)
    expect(mean(cold!)).toBeLessThanOrEqual(12)
    expect(new Set(warm)).toEqual(new Set([1]))
  })
})
