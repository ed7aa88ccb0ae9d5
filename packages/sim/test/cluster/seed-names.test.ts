import { expect, test } from 'vitest'
import { expectRest, expectRows, scenario } from './scenario.js'

test('peers that restart on new addresses, and first find each other in pairs, all meet through one name', () =>
  scenario(4, { policy: 'auto' }, async (cluster) => {
    const { world, machines } = cluster
    const addresses = machines.map((_, at) => `/ip4/10.9.9.${at + 1}/tcp/7400`)
    const seeds = [{ address: '/dns/peer/tcp/7400' }]
    world.network.name(seeds[0]!.address, addresses)
    for (const machine of machines) cluster.crash(machine)
    world.network.partition(machines.slice(0, 2), machines.slice(2))
    machines.forEach((machine, at) => cluster.start(machine, { seeds }, { address: addresses[at] }))
    await world.sleep(20_000)
    world.network.heal()
    await world.sleep(20_000)
    expect(cluster.components().map(({ gossip }) => gossip.live().length)).toEqual([3, 3, 3, 3])
    await expectRest(cluster)
    await expectRows(await cluster.client())
  }))
