import type { PeerComponents } from '@rangewave/node'
import { edge, ignoreExpected, keyAfter, opposite, pick, type Random, SIDES, toKey } from '@rangewave/protocol'

/**
 * Has one of a peer's primaries give a neighbour a slice, or everything, whatever the load.
 * A peer that has given everything joins again by itself, which makes the second half of a migration.
 */
export async function forceMove(peer: PeerComponents, random: Random, keys: readonly string[]): Promise<void> {
  const primary = pick(random, peer.replicas.primaries())
  const side = pick(random, SIDES) ?? 'left'
  const target = primary && peer.overlay.linkRepairOf(primary.replica.id)?.links.get(0, side)
  if (!primary || !target) return
  const { state } = primary
  const inside = keys
    .flatMap((key) => [toKey(key), keyAfter(toKey(key))])
    .filter((key) => key > state.lo && key < state.hi)
  const cut = random() < 0.3 ? undefined : pick(random, inside)
  const plan = { target, side, goal: cut ?? edge(state, opposite(side)), reason: cut ? 'nix' : 'vacate' } as const
  const pace = (): number | 'stop' => (random() < 0.05 ? 'stop' : random() ** 4 * 200)
  await peer.handoffs.handoffSourceOf(primary).handOff(plan, { pace }).catch(ignoreExpected)
}
