/** Ganesan, Bawa and Garcia-Molina, "Online Balancing of Range-Partitioned Data": the Fibbing algorithm. Costs are keys. */
import { type Side, SIDES } from '../base/keys.js'
import type { PeerInfo } from '../cluster/peer-info.js'
import { evenOut, type WaveContext, type Move, type LoadView, type PeerLoad } from './plan.js'

/** Sizes up to this count as equal, so that a few keys never move. It is the bound's small constant. */
export const SIZE_MIN = 5

/** The m for which T[m] < size <= T[m+1], where T is 1, 2, 3, 5, 8 and so on. */
function bracketOf(size: number): number {
  let m = 0
  for (let [low, high] = [1, 1]; high < Math.max(size, SIZE_MIN); m++) [low, high] = [high, low + high]
  return m
}

/** With the heavy one in (T[m], T[m+1]], the light one has at most T[m-1]. */
export function needsAdjusting(heavy: number, light: number): boolean {
  return bracketOf(heavy) - bracketOf(light) >= 2
}

/** The light one has at most T[m-2]. Where no two peers are so, largest over smallest is within 4.24. */
export function needsReordering(heavy: number, light: number): boolean {
  return bracketOf(heavy) - bracketOf(light) >= 3
}

/**
 * A peer starts a wave when its size crosses a threshold in either direction, or it hears of a peer of very different
 * size.
 */
export function crossesThreshold(now: LoadView, costBefore: number): boolean {
  return bracketOf(now.own.cost) !== bracketOf(costBefore) || farthest(now) !== undefined
}

export async function fibbing(context: WaveContext): Promise<Move[]> {
  const { own } = context
  const info = farthest(context)
  const other = info && (await context.probe(info.peer))
  // Many peers may try to lock the same remote peer. After a failed wave, one that misses it does not lock its
  // neighbours.
  if (!other && context.failures > 0) return []
  const neighbours = await lockNeighbours(context, own, other)
  const [lighter, heavier] = [neighbours[0], neighbours.at(-1)]
  if (lighter && needsAdjusting(own.cost, lighter.peer.cost)) return [evenOut(own, lighter.peer, lighter.side)]
  if (heavier && needsAdjusting(heavier.peer.cost, own.cost)) return [evenOut(own, heavier.peer, heavier.side)]

  if (!other) return []
  const [heavy, light] = own.cost > other.cost ? [own, other] : [other, own]
  if (!needsReordering(heavy.cost, light.cost)) return []
  const [absorber] = light === own ? neighbours : await lockNeighbours(context, light, lighter?.peer, heavier?.peer)
  if (!absorber) return []
  const { peer, side } = absorber
  if (needsAdjusting(peer.cost, light.cost)) return [evenOut(light, peer, side)]
  return [{ type: 'mig', helper: light, absorber: peer, side, from: heavy, fraction: 1 / 2 }]
}

/** The lightest peer if it should come here, or else the heaviest if this one should go there. */
function farthest({ own, infos }: LoadView): PeerInfo | undefined {
  const bySize = infos.toSorted((a, b) => a.keys - b.keys)
  const [lightest, heaviest] = [bySize[0], bySize.at(-1)]
  if (lightest && needsReordering(own.cost, lightest.keys)) return lightest
  return heaviest && needsReordering(heaviest.keys, own.cost) ? heaviest : undefined
}

/** The lighter first. Either may be among those that are locked already. */
async function lockNeighbours(
  context: WaveContext,
  of: PeerLoad,
  ...held: (PeerLoad | undefined)[]
): Promise<{ peer: PeerLoad; side: Side }[]> {
  const lock = async (side: Side): Promise<PeerLoad | undefined> =>
    held.find((peer) => peer && peer.range.id === of[side]?.id) ?? context.lockNext(of, side)
  const locked = await Promise.all(SIDES.map(async (side) => ({ side, peer: await lock(side) })))
  return locked.flatMap(({ side, peer }) => (peer ? [{ side, peer }] : [])).sort((a, b) => a.peer.cost - b.peer.cost)
}
