/**
 * A primary asks a peer before it sends it a replica, and before it takes one away to even out the disks. Many primaries act
 * at once on the same stale gossip, and only the peer itself knows what it has agreed to since.
 */
import { hasRoom, type Infer, type Member, OFFER_REPLICA, type PeerInfo, RELEASE_REPLICA } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Primary } from '../replica/primary.js'
import { isCrowded } from '../replica/snapshots.js'
import type { Server } from '../rpc/server.js'
import type { Inventory } from './inventory.js'

export type OfferTerms = Partial<Pick<Infer<typeof OFFER_REPLICA.input>, 'replicaCountMax' | 'storedMax'>>

/** `outdated` means that the peer holds more than its gossip said, and its new info has been taken in. */
export type OfferOutcome = 'added' | 'outdated' | 'busy' | 'refused'

export function serveOffers(context: PeerContext, inventory: Inventory, gossip: Gossip, server: Server): void {
  const { self, tunables } = context

  server.handle(OFFER_REPLICA, ({ range, replicaCountMax, bytes = 0, storedMax = Infinity }) => {
    const { replicaCount, stored = 0, room } = inventory.inventory()
    const busy = isCrowded(inventory.arriving(), bytes, tunables)
    const fits = replicaCount <= replicaCountMax && stored <= storedMax && hasRoom({ room }, bytes)
    const accepted = self.intent === 'staying' && fits && !busy
    if (accepted) inventory.promise(range, bytes)
    return { accepted, busy, info: gossip.info() }
  })

  server.handle(RELEASE_REPLICA, ({ range, storedMin }) => {
    const accepted = (inventory.inventory().stored ?? 0) >= storedMin
    if (accepted) inventory.release(range)
    return { accepted, info: gossip.info() }
  })
}

/** The live peers that could take a replica of a range. */
export function outsidersOf(gossip: Gossip, { replica, state }: Primary): PeerInfo[] {
  const { members } = replica.raft.log.latest.membership
  return gossip.live().filter((info) => hasRoom(info, state.bytes) && !members.some(({ peer }) => peer === info.peer))
}

/** Offers a peer a replica, and adds it as a learner if it accepts and `confirm` then agrees. */
export async function addLearner(
  { rpc, ports }: PeerContext,
  gossip: Gossip,
  primary: Primary,
  to: PeerInfo,
  { replicaCountMax = Infinity, storedMax, ...role }: OfferTerms & Pick<Member, 'purpose' | 'replaces'>,
  confirm?: () => Promise<boolean>,
): Promise<OfferOutcome> {
  const { replica, state } = primary
  const { latest } = replica.raft.log
  const offer = { range: replica.id, replicaCountMax, storedMax, bytes: state.bytes }
  const { accepted, busy, info } = await rpc.call(to.peer, OFFER_REPLICA, offer)
  gossip.take(info)
  if (busy) return 'busy'
  if (!accepted)
    return info.replicaCount > replicaCountMax || (info.stored ?? 0) > (storedMax ?? Infinity) ? 'outdated' : 'refused'
  if ((confirm && !(await confirm())) || replica.raft.log.latest !== latest) return 'refused'
  const { peer, address, incarnation, zone } = info
  ports.log.info({ range: replica.id, peer, purpose: role.purpose }, 'adding a learner')
  await primary.changeMembership({ type: 'add', learner: { peer, address, incarnation, zone, ...role } })
  return 'added'
}
