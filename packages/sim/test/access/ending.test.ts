import type { Client } from '@rangewave/client'
import { AdminState, INITIAL_ADMIN_STATE } from '@rangewave/protocol'
import type { SimCluster } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { scenario } from '../cluster/scenario.js'
import { GRANT, holder, outcomeOf } from './rig.js'

const nowMs = (cluster: SimCluster) => cluster.components()[0]!.context.ports.clock.now()

/** Opens all that lasts, and gives how each of them ends. */
async function openEverything(db: Client, root: Client) {
  await root.lock('k11/taken')
  const watch = db.watch({ prefix: 'k132' })
  await watch.next()
  const { signal } = await db.lock('k11/held', { ttl: 10_000 })
  const held = new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason as Error)))
  return { endings: Promise.all([watch.next(), db.lock('k11/taken', { ttl: 3_600_000 }), held].map(outcomeOf)) }
}

test.each(['revoked', 'expired'])(
  'a token that is %s stops within 5 s at every peer, with all that it has open',
  (how) =>
    scenario(3, {}, async (cluster, root) => {
      const endMs = nowMs(cluster) + 4000
      const grant = { ...GRANT, expiresMs: how === 'expired' ? endMs : undefined }
      const { db } = await holder(cluster, grant)
      const each = await Promise.all(cluster.machines.map((machine) => holder(cluster, grant, machine)))
      const { db: spared } = await holder(cluster, { ...GRANT, name: 'another' })
      const { endings } = await openEverything(db, root)
      const outcomes = () =>
        Promise.all(each.flatMap((one) => [one.db.get('k1100'), one.db.put('k1101', '')].map(outcomeOf)))
      await cluster.world.sleep(endMs - 1000 - nowMs(cluster))
      expect(new Set(await outcomes())).toEqual(new Set(['ok']))

      await cluster.world.sleep(endMs - nowMs(cluster))
      if (how === 'revoked') expect(await (await cluster.admin()).revoke('APP')).toEqual([])
      expect(await endings).toEqual(['UNAUTHORIZED', 'UNAUTHORIZED', 'UNAUTHORIZED'])
      expect(nowMs(cluster) - endMs).toBeLessThan(5000)
      expect(new Set(await outcomes())).toEqual(new Set(['UNAUTHORIZED']))
      await expect(holder(cluster, grant)).rejects.toThrow(how)
      expect(await spared.get('k1100')).toBe('v100')
    }),
)

test('a peer that was down serves a revoked token at no moment, and the revocation outlives a power cut', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster) => {
    const [first, second, late] = cluster.machines
    const { db } = await holder(cluster, GRANT, late)
    const readStale = () => outcomeOf(db.get('k1100', { consistency: 'stale' }))
    expect(await readStale()).toBe('ok')
    cluster.crash(late!)
    expect(await (await cluster.admin(first)).revoke(GRANT.name)).toEqual([late!.peer])
    for (const machine of [first!, second!]) cluster.crash(machine, { powerCut: true })

    cluster.start(late!)
    expect(await readStale()).toBe('UNAVAILABLE')
    cluster.start(second!)
    expect(await readStale()).toBe('UNAUTHORIZED')
  }))

test('scoped tokens and revocations wait until every peer is upgraded', () =>
  scenario(3, { repairAfterMs: 600_000 }, async (cluster) => {
    for (const { context } of cluster.components()) context.store.put('!orders', AdminState.encode(INITIAL_ADMIN_STATE))
    await Promise.all(cluster.components().map(({ context }) => context.store.synced()))
    for (const machine of cluster.machines) cluster.crash(machine)
    await Promise.all(cluster.machines.slice(0, 2).map((machine) => cluster.start(machine).ready))
    await expect(holder(cluster, GRANT)).rejects.toThrow('every peer to be upgraded')
    await expect((await cluster.admin()).revoke('app')).rejects.toThrow('every peer to be upgraded')

    await cluster.start(cluster.machines[2]!).ready
    await cluster.world.sleep(10_000)
    expect(await (await holder(cluster, GRANT)).db.get('k1100')).toBe('v100')
  }))
