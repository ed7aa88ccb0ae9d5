import { hasRoom, isEmpty, peersOf, rangeBytesOf, REPLICA_OVERHEAD_BYTES, sum, votersOf } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { Replica } from '../replica/replica.js'
import type { Snapshots } from '../replica/snapshots.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { GossipSources, InventorySummary } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'

/** What following a write costs, beside serving one. */
const FOLLOWER_SHARE = 1 / 4

/** The replicas with keys that lead their ranges whenever they can. At rest a peer has one, or under `auto` at least one. */
export function homesOf(replicas: LocalReplicas): Replica[] {
  return replicas.all().filter(({ isHome, state }) => isHome && (!isEmpty(state) || state.outgoing))
}

/** The ranges with keys that this peer is the home of, and leads now. */
export function ledHomesOf(replicas: LocalReplicas): Primary[] {
  return replicas.primaries().filter(({ replica, state }) => replica.isHome && !isEmpty(state))
}

/** The largest of `homesOf`. */
export function homeOf(replicas: LocalReplicas): Replica | undefined {
  return homesOf(replicas).sort((a, b) => b.state.bytes - a.state.bytes)[0]
}

/** In keys a second. */
export function followerWorkOf({ primary, writes }: Replica): number {
  return primary ? 0 : FOLLOWER_SHARE * writes.perSecond
}

/** Counts the replicas that this peer holds or has accepted, and knows the peers that it shares ranges with. */
export class Inventory implements GossipSources {
  /** By range id: the accepted offers. Each lapses at its time, unless its snapshot has begun. */
  private readonly promised = new Map<string, { untilMs: number; bytes: number }>()
  /** By range id: until when a replica that this peer has agreed to give up no longer counts. */
  private readonly released = new Map<string, number>()

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly snapshots: Snapshots,
    private readonly overlay: Overlay,
  ) {}

  inventory(): InventorySummary {
    const sums = { load: 0, steadyLoad: 0, keys: 0, bytes: 0, homes: 0 }
    const arriving = this.arriving()
    const held = this.replicas.all()
    const countsFollowers = hasManyRanges(this.context)
    let stored = sum(arriving) + arriving.length * REPLICA_OVERHEAD_BYTES
    for (const replica of held) {
      const { state, load, primary } = replica
      if (!this.isGoing(replica)) stored += state.bytes + REPLICA_OVERHEAD_BYTES
      if (replica.isHome && !isEmpty(state)) sums.homes++
      if (!primary && !countsFollowers) continue
      sums.load += load.rate
      sums.steadyLoad += load.steadyRate + followerWorkOf(replica)
      if (!primary) continue
      sums.keys += state.keys
      sums.bytes += state.bytes
    }
    // A peer with no home range is about to create one, so that counts too.
    const replicaCount = held.length + arriving.length + (held.some(({ isHome }) => isHome) ? 0 : 1)
    // LevelDB may need as much again while it compacts what has come.
    const room = (this.context.store.disk.freeBytes() - this.context.tunables.diskReserveBytes) / 2 - sum(arriving)
    return { ...sums, stored, replicaCount, room, position: homeOf(this.replicas)?.state.lo }
  }

  /** The sizes of the replicas that are on their way here. */
  arriving(): number[] {
    const nowMs = this.context.ports.clock.now()
    const ids = new Set(this.snapshots.arriving())
    for (const [id, untilMs] of this.released) if (untilMs < nowMs) this.released.delete(id)
    for (const [id, { untilMs }] of this.promised) {
      if ((untilMs < nowMs && !ids.has(id)) || this.replicas.get(id)) this.promised.delete(id)
      else ids.add(id)
    }
    return [...ids].filter((id) => !this.replicas.get(id)).map((id) => this.promised.get(id)?.bytes ?? 0)
  }

  promise(range: string, bytes: number): void {
    this.promised.set(range, { untilMs: this.lapseMs(), bytes })
  }

  release(range: string): void {
    this.released.set(range, this.lapseMs())
  }

  /** Whether the disk has no room for a range of the full size. */
  isFull(): boolean {
    return !hasRoom(this.inventory(), rangeBytesOf(this.context.settings))
  }

  warnings(): string[] {
    return this.isFull()
      ? [
          `the disk of peer ${this.context.self.peer} is nearly full: it has no room for a range of --range-mb, and takes only copies that still fit`,
        ]
      : []
  }

  partners(): Set<string> {
    const peers = new Set<string>()
    for (const { id, raft } of this.replicas.all()) {
      for (const { peer } of raft.log.latest.membership.members) peers.add(peer)
      for (const to of this.overlay.neighboursOf(id)) for (const peer of peersOf(to).slice(0, 1)) peers.add(peer)
    }
    peers.delete(this.context.self.peer)
    return peers
  }

  holdsOnlyVoter(): boolean {
    const { peer } = this.context.self
    return this.replicas
      .all()
      .some(({ state }) => !isEmpty(state) && votersOf(state.membership).every((voter) => voter.peer === peer))
  }

  private isGoing({ id, replicaId, raft }: Replica): boolean {
    return this.released.has(id) || raft.log.latest.membership.members.some(({ replaces }) => replaces === replicaId)
  }

  private lapseMs(): number {
    return this.context.ports.clock.now() + this.context.tunables.callTimeoutMs
  }
}
