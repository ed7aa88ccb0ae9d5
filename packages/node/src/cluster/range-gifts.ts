import { GIVE_RANGE, type PeerInfo, RangewaveError, votersOf } from '@rangewave/protocol'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import { halfway } from '../split/halfway.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { Server } from '../rpc/server.js'
import { isSettled, type Splitter } from '../split/splitter.js'
import { ledHomesOf } from './inventory.js'
import type { LeadMoves } from './lead-moves.js'

/**
 * Under `auto`, gives a peer that is the home of no range one that is cheap to move, so that it has its place in the skip
 * graph. The evening of disks and the waves then bring it its share.
 */
export function serveRangeGifts(
  context: PeerContext,
  replicas: LocalReplicas,
  gossip: Gossip,
  splitter: Splitter,
  moves: LeadMoves,
  server: Server,
): void {
  let isGiving = false

  async function choose(to: PeerInfo): Promise<Primary | undefined> {
    const homes = ledHomesOf(replicas)
    const isMember = ({ state: { membership } }: Primary): boolean =>
      !membership.sharesReads && membership.members.some(({ peer, purpose }) => peer === to.peer && purpose !== 'reads')
    const costOf = ({ state }: Primary): number =>
      votersOf(state.membership).some(({ peer }) => peer === to.peer) ? 0 : 1 + state.bytes
    const free = homes.filter((primary) => isSettled(primary) || (homes.length > 1 && isMember(primary)))
    const [cheapest] = free.sort((a, b) => costOf(a) - costOf(b))
    if (!cheapest || homes.length > 1) return cheapest
    const key = await halfway(cheapest)
    return key === undefined ? undefined : splitter.splitAt(cheapest, key)
  }

  server.handle(GIVE_RANGE, async (to) => {
    const refusal = new RangewaveError('REFUSED', 'this peer has no range to spare now')
    if (isGiving || !hasManyRanges(context)) throw refusal
    gossip.take(to)
    isGiving = true
    try {
      const primary = await choose(to)
      if (!primary) throw refusal
      await moves.giveLead(primary, to)
      return {}
    } finally {
      isGiving = false
    }
  })
}
