import {
  contains,
  type Descriptor,
  edge,
  homeIdOf,
  inHandoff,
  isEmpty,
  memberAt,
  opposite,
  shuffled,
  SIDES,
} from '@rangewave/protocol'
import { homeOf } from '../cluster/inventory.js'
import { healthOf } from '../cluster/membership.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'
import type { Handoffs } from './handoffs.js'

/** With one range a peer, hands an orphan to a neighbour: a range whose home peer is lost, is leaving, or is home to a larger range. */
export function mergeOrphans(
  context: PeerContext,
  replicas: LocalReplicas,
  gossip: Gossip,
  overlay: Overlay,
  handoffs: Handoffs,
): void {
  function isOrphan(primary: Primary): boolean {
    const { replica, state } = primary
    if (replica.isHome) return context.self.intent === 'leaving' || homeOf(replicas) !== replica
    const home = memberAt(state.membership, homeIdOf(state.membership))
    return !home || healthOf(context, primary, home) === 'lost'
  }

  /** Whether a range is known not to be the one that its primary keeps. */
  function isSurplus(range: Descriptor): boolean {
    const local = replicas.get(range.id)
    if (local?.isHome) return local !== homeOf(replicas)
    const { homes = 0, position } = gossip.view.get(range.primary) ?? {}
    return homes > 1 && position !== undefined && !contains(range, position)
  }

  async function merge(primary: Primary): Promise<void> {
    const { state, replica } = primary

    const neighbours = shuffled(context.ports.random, SIDES).flatMap((side) => {
      const target = overlay.linkRepairOf(replica.id)?.links.get(0, side)
      return target ? [{ side, target, bytes: gossip.view.get(target.primary)?.bytes ?? 0 }] : []
    })
    // After `auto` nearly every range is an orphan. Each waits until it borders one that stays, so that no row moves twice.
    const mayWait = replica.isHome && context.self.intent === 'staying'
    const takers = neighbours.filter(({ target }) => !mayWait || !isSurplus(target))
    if (takers.length === 0 && neighbours.length > 0) return
    for (const { side, target } of takers.sort((a, b) => a.bytes - b.bytes)) {
      const plan = { target, side, goal: edge(state, opposite(side)), reason: 'leave' } as const
      if (await handoffs.handoffSourceOf(primary).handOff(plan)) return
    }
    overlay.linkRepairOf(replica.id)?.repairSoon()
  }

  replicas.chores.add((primary) => {
    const mayGo = !hasManyRanges(context) && !isEmpty(primary.state) && !inHandoff(primary.state)
    return mayGo && isOrphan(primary) ? merge(primary) : undefined
  })
}
