import { HOME_REPLICA_ID, isEmpty, OFFER_REPLICA, peersOf, votersOf } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { Snapshots } from '../replica/snapshots.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Gossip, GossipSources, InventorySummary } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'

/** The replica of the range that this peer created, and leads whenever it can. At rest it has exactly one. */
export function homeOf(replicas: LocalReplicas): Replica | undefined {
  const made = replicas
    .all()
    .filter(({ replicaId, state }) => replicaId === HOME_REPLICA_ID && (!isEmpty(state) || state.outgoing))
  return made.sort((a, b) => b.state.bytes - a.state.bytes)[0]
}

/** Counts the replicas that this peer holds or has accepted, and knows the peers that it shares ranges with. */
export class Inventory implements GossipSources {
  /** By range id, when each accepted offer lapses if its snapshot has not begun. */
  private readonly promised = new Map<string, number>()

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly snapshots: Snapshots,
    private readonly overlay: Overlay,
  ) {}

  answerOffers(server: Server, gossip: Gossip): void {
    const { self, ports, tunables } = this.context
    server.handle(OFFER_REPLICA, ({ range, replicaCountMax }) => {
      const accepted = self.intent === 'staying' && this.count() <= replicaCountMax
      if (accepted) this.promised.set(range, ports.clock.now() + tunables.callTimeoutMs)
      return { accepted, info: gossip.info() }
    })
  }

  inventory(): InventorySummary {
    const sums = { load: 0, steadyLoad: 0, keys: 0, bytes: 0 }
    for (const { replica, state } of this.replicas.primaries()) {
      sums.load += replica.load.rate
      sums.steadyLoad += replica.load.steadyRate
      sums.keys += state.keys
      sums.bytes += state.bytes
    }
    return { ...sums, replicaCount: this.count(), position: homeOf(this.replicas)?.state.lo }
  }

  partners(): Set<string> {
    const peers = this.replicas
      .all()
      .flatMap(({ id, raft }) => [
        ...raft.log.latest.membership.members.map(({ peer }) => peer),
        ...this.overlay.linksOf(id).flatMap(({ level, to }) => (level === 0 ? peersOf(to).slice(0, 1) : [])),
      ])
    return new Set(peers.filter((peer) => peer !== this.context.self.peer))
  }

  holdsOnlyVoter(): boolean {
    const { peer } = this.context.self
    return this.replicas
      .all()
      .some(({ state }) => !isEmpty(state) && votersOf(state.membership).every((voter) => voter.peer === peer))
  }

  /** A peer with no home range is about to create one, so that counts too. */
  private count(): number {
    const nowMs = this.context.ports.clock.now()
    for (const [id, untilMs] of this.promised) if (untilMs < nowMs || this.replicas.get(id)) this.promised.delete(id)
    const held = this.replicas.all()
    const ids = new Set([...held.map(({ id }) => id), ...this.promised.keys(), ...this.snapshots.arriving()])
    return ids.size + (held.some(({ replicaId }) => replicaId === HOME_REPLICA_ID) ? 0 : 1)
  }
}
