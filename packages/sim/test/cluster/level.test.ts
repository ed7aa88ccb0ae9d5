import { expect, test } from 'vitest'
import { AdminState, INITIAL_ADMIN_STATE, LEVEL_1, LEVEL_MAX, SETTINGS } from '@rangewave/protocol'
import type { SimCluster } from '@rangewave/sim'
import { codeOf, scenario } from './scenario.js'

const levels = (cluster: SimCluster) => cluster.components().map(({ context }) => context.cluster.level)

/** Stops every peer, and leaves its folder as the first release would have. */
async function stopAtLevel1(cluster: SimCluster) {
  for (const { context } of cluster.components()) context.store.put('!orders', AdminState.encode(INITIAL_ADMIN_STATE))
  await Promise.all(cluster.components().map(({ context }) => context.store.synced()))
  for (const machine of cluster.machines) cluster.crash(machine)
}

test('the level rises only once every member has answered, and then an older peer is refused', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster) => {
    expect(levels(cluster)).toEqual([LEVEL_MAX, LEVEL_MAX, LEVEL_MAX])
    await stopAtLevel1(cluster)
    const [first, second, last] = cluster.machines
    await Promise.all([first!, second!].map((machine) => cluster.start(machine).ready))
    await cluster.world.sleep(30_000)
    // Like a peer of the first release, this session states no generation.
    const { session } = await cluster.session()
    const askAsOlderPeer = () => codeOf(session.rpc.call({ address: first!.address }, SETTINGS, {}))
    expect([levels(cluster), await askAsOlderPeer()]).toEqual([[LEVEL_1, LEVEL_1], 'ok'])

    await cluster.start(last!).ready
    await cluster.world.sleep(10_000)
    expect([levels(cluster), await askAsOlderPeer()]).toEqual([[LEVEL_MAX, LEVEL_MAX, LEVEL_MAX], 'UNAUTHORIZED'])
  }))

test('a folder of a higher level is refused', () =>
  scenario(1, {}, async (cluster) => {
    const { context } = cluster.components()[0]!
    context.cluster.merge({ level: LEVEL_MAX + 1 })
    await context.store.synced()
    cluster.crash(cluster.machines[0]!)
    await expect(cluster.start(cluster.machines[0]!).ready).rejects.toThrow('upgraded past this release')
  }))
