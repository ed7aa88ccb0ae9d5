import { expect } from 'vitest'
import { type ClusterSetup, SimCluster } from '../../src/index.js'

export const keyAt = (index: number) => `key/${String(index).padStart(6, '0')}`

/** A small simulated cluster with default tunables, its data, and one client that drives traffic. */
export async function withCluster(
  seed: number,
  { peers, keys, ...setup }: ClusterSetup & { peers: number; keys: number },
  scenario: (rig: Awaited<ReturnType<typeof build>>) => Promise<void>,
) {
  const cluster = new SimCluster(seed, { replicas: 1, ...setup })
  await cluster.world.run(
    async () => {
      const rig = await build(cluster, peers, keys)
      await scenario(rig)
      await rig.stop()
      await rig.admin.pauseBalancing(true)
      await cluster.world.sleep(3000)
      expect((await rig.admin.check()).faults).toEqual([])
      expect(await rig.db.count({ prefix: 'key/' })).toBe(keys)
    },
    { limitMs: 2 * 3600_000 },
  )
}

async function build(cluster: SimCluster, peers: number, keys: number) {
  const { world } = cluster
  await cluster.grow(1)
  const db = await cluster.client()
  const admin = await cluster.admin()
  const load = (from: number, to: number) =>
    db.putMany(Array.from({ length: to - from }, (_, at) => ({ key: keyAt(from + at), value: 'v'.repeat(100) })))
  await admin.pauseBalancing(true)
  await load(0, keys)
  // The load of the import fades first, so that joiners split by bytes.
  await world.sleep(30_000)
  while (cluster.running().length < peers) {
    await cluster.grow(cluster.running().length + 1)
    await world.sleep(2000)
  }
  await admin.pauseBalancing(false)
  let traffic = { on: false, done: Promise.resolve() as Promise<unknown> }
  const stop = () => ((traffic.on = false), traffic.done)
  const served = () => new Map(cluster.components().map(({ context }) => [context.self.peer, context.self.served]))

  return {
    cluster,
    world,
    db,
    admin,
    stop,
    anyOf: (from: number, to: number) => keyAt(from + Math.floor(world.random() * (to - from))),
    moved: async () => (await db.status()).balance.keysMoved,
    notes: async () => (await db.status()).balance.notes,

    /** In place of any other traffic, makes requests at random times. One that fails fails the run. */
    async drive(perSecond: number, request: () => Promise<unknown>) {
      await stop()
      const own = (traffic = { ...traffic, on: true })
      const run = async () => {
        const requests = []
        while (own.on) {
          requests.push(request())
          await world.sleep((-Math.log(1 - world.random()) * 1000) / perSecond)
        }
        await Promise.all(requests)
      }
      own.done = run()
    },

    /** What each peer serves from now on, over the mean. */
    async shares(durationMs: number) {
      const before = served()
      await world.sleep(durationMs)
      const counts = [...served()].map(([peer, count]) => count - (before.get(peer) ?? 0))
      const mean = counts.reduce((sum, count) => sum + count) / counts.length
      return counts.map((count) => count / mean)
    },
  }
}
