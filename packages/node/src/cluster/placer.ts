import {
  byReplicaCount,
  Evenness,
  fillOf,
  hasRoom,
  type Holdings,
  homeIdOf,
  isEmpty,
  rangeBytesOf,
  type MemberStatus,
  type PeerInfo,
  type Placement,
  RELEASE_REPLICA,
  REPLICA_OVERHEAD_BYTES,
} from '@rangewave/protocol'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { RecentMoves } from '../replica/recent-moves.js'
import type { Primary } from '../replica/primary.js'
import { addLearner, type OfferOutcome } from './offers.js'

/** A range with at most this share of its peer's load may take its lead along when it moves for its bytes. */
const COLD_SHARE = 1 / 50

/** An offer for a repair holds while the peer has grown by no more than this share since its gossip. */
const GROWTH_MAX = 1 / 20

/** Where this peer's primaries put their replicas: by count with one range a peer, and by stored bytes under `auto`. */
export class Placer {
  /** As of the last look. */
  own: PeerInfo | undefined
  private readonly evenness = new Evenness()
  private hasChoice = false

  constructor(
    private readonly context: PeerContext,
    private readonly gossip: Gossip,
    private readonly recentMoves: RecentMoves,
  ) {}

  start(): void {
    const { tasks, tunables } = this.context
    tasks.repeat(tunables.maintenanceMs, tasks.signal, () => this.look())
  }

  /** The size above which a range is too coarse to even out the disks with. */
  evenBytesMax(): number {
    return this.isEvening ? Math.max(this.context.tunables.evenRangeBytesMin, this.evenness.rangeBytesMax) : Infinity
  }

  placementOf(primary: Primary): Placement {
    const { replicas } = this.context.settings
    const { membership } = primary.replica.raft.log.latest
    const homeId = homeIdOf(membership)
    if (!hasManyRanges(this.context)) return byReplicaCount(replicas, homeId)
    const isWorthMoving = ({ replicaId }: MemberStatus, from: Holdings, to: Holdings): boolean =>
      this.isEvening &&
      !isEmpty(primary.state) &&
      // A range cannot split while it is copied, and a rising tail would outgrow its size meanwhile.
      !primary.replica.load.tail &&
      primary.state.bytes <= this.evenBytesMax() &&
      this.evenness.isWorthMoving(primary.state.bytes, from, to) &&
      (replicaId !== homeId || this.mayMoveHome(primary))
    return { replicas, homeId, mayRehome: true, sharesReads: membership.sharesReads === true, fillOf, isWorthMoving }
  }

  /** Carries out a plan to add a replica, for a repair or in place of a sound member. */
  async add(primary: Primary, to: PeerInfo, replaces: MemberStatus | undefined): Promise<OfferOutcome> {
    const { context, gossip } = this
    if (!hasManyRanges(context)) return addLearner(context, gossip, primary, to, { replicaCountMax: to.replicaCount })
    const size = primary.state.bytes + REPLICA_OVERHEAD_BYTES
    if (!replaces?.holdings) {
      return addLearner(context, gossip, primary, to, { storedMax: (to.stored ?? 0) * (1 + GROWTH_MAX) + size / 2 })
    }
    // Neither peer may pass the fill that lies midway between them by half of the range. A gain of a zone is worth any.
    const middle = (fillOf(replaces.holdings) + fillOf(to)) / 2
    const isForZone = replaces.zone !== to.zone && fillOf(replaces.holdings) - fillOf(to) <= size
    const storedMin = isForZone ? 0 : middle * (replaces.holdings.capacity ?? 1) + size / 2
    const storedMax = isForZone ? undefined : middle * to.capacity - size / 2
    const release = async (): Promise<boolean> => {
      const { accepted, info } = await context.rpc.call(replaces.peer, RELEASE_REPLICA, {
        range: primary.replica.id,
        storedMin,
      })
      gossip.take(info)
      this.look()
      return accepted
    }
    const terms = { storedMax, purpose: 'copy', replaces: replaces.replicaId } as const
    const outcome = await addLearner(context, gossip, primary, to, terms, release)
    if (outcome === 'added') this.recentMoves.note('copy', primary.state, replaces.peer, to.peer)
    return outcome === 'outdated' ? 'refused' : outcome
  }

  get isEvening(): boolean {
    return this.hasChoice && this.evenness.isUneven && !this.context.cluster.admin.paused
  }

  private look(): void {
    this.own = undefined
    this.hasChoice = false
    if (!hasManyRanges(this.context)) return
    this.own = this.gossip.recentInfo()
    const peers = [this.own, ...this.gossip.live()].filter(
      (info) => !info.leaving && hasRoom(info, rangeBytesOf(this.context.settings)),
    )
    this.hasChoice = peers.length > this.context.settings.replicas
    if (this.hasChoice) this.evenness.update(peers)
  }

  /** Requests come before bytes, and a peer keeps its last home range. */
  private mayMoveHome({ replica }: Primary): boolean {
    const { self, tunables } = this.context
    const { homes = 0, steadyLoad = 0 } = this.own ?? {}
    const isCold = replica.load.steadyRate <= COLD_SHARE * Math.max(steadyLoad, tunables.loadFloor)
    return homes > 1 && isCold && self.threshold === undefined
  }
}
