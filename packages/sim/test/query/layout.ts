import { Client, encodingsFor } from '@rangewave/client'
import { compareKeys, type Key } from '@rangewave/protocol'
import type { SimCluster } from '../../src/cluster/sim-cluster.js'
import { forceMove } from '../../src/faults/moves.js'

/** Long enough that no call fails, however the ranges move. */
const TIMEOUT_MS = 120_000

export async function byteClient(cluster: SimCluster) {
  const { session, close } = await cluster.session()
  return new Client(session, encodingsFor<Uint8Array, Uint8Array>('view', 'view'), TIMEOUT_MS, close)
}

export function served(cluster: SimCluster) {
  return cluster.components().reduce((sum, { context }) => sum + context.self.served, 0)
}

function ranges(cluster: SimCluster) {
  return cluster
    .components()
    .flatMap((peer) => peer.replicas.primaries().map((primary) => ({ peer, primary, state: primary.state })))
    .sort((a, b) => compareKeys(a.state.lo, b.state.lo))
}

export function boundaries(cluster: SimCluster) {
  return ranges(cluster)
    .slice(1)
    .map(({ state }) => state.lo)
}

/** Hands keys between neighbours until the ranges meet exactly at `wanted`, which has one boundary fewer than they. */
export async function placeBoundaries(cluster: SimCluster, wanted: Key[]) {
  while (boundaries(cluster).join() !== wanted.join()) {
    await cluster.world.sleep(100)
    const all = ranges(cluster)
    for (const [index, goal] of wanted.entries()) {
      const [left, right] = [all[index]!, all[index + 1]!]
      const [from, to, side] = goal < left.state.hi ? [left, right, 'right' as const] : [right, left, 'left' as const]
      const handoffSource = from.peer.handoffs.handoffSourceOf(from.primary)
      if (goal <= from.state.lo || goal >= from.state.hi || !handoffSource.idle) continue
      await handoffSource.handOff({ target: to.primary.replica.describe(), side, goal, reason: 'nix' })
    }
  }
}

/**
 * Repeats `work` while every peer keeps giving keys away, until `rounds` of them have each seen a boundary move.
 * A cluster that does not move runs out of virtual time.
 */
export async function whileMoving(cluster: SimCluster, keys: string[], rounds: number, work: () => Promise<void>) {
  const { world } = cluster
  let moving = true
  const movers = cluster.components().map(async (peer) => {
    while (moving) await Promise.all([forceMove(peer, world.random, keys), world.sleep(world.random() * 50)])
  })
  try {
    for (let seen = 0; seen < rounds;) {
      const before = boundaries(cluster).join()
      await work()
      if (boundaries(cluster).join() !== before) seen++
      else await world.sleep(world.random() * 20)
    }
  } finally {
    moving = false
  }
  await Promise.all(movers)
}
