import { HOME_SEAT, isEmpty, OFFER_SEAT, peersOf } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { Snapshots } from '../copies/snapshots.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Gossip, GossipSources, CardHoldings } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'

/** The range that this peer made, and leads whenever it can. At rest it has exactly one. */
export function homeOf(copies: Copies): Copy | undefined {
  const made = copies.all().filter(({ seat, state }) => seat === HOME_SEAT && (!isEmpty(state) || state.giving))
  return made.sort((a, b) => b.state.bytes - a.state.bytes)[0]
}

/** What this peer holds or has promised to hold, and with whom. */
export class Holdings implements GossipSources {
  /** Seats that were accepted and whose snapshots have not begun, with when each promise lapses. */
  private readonly promised = new Map<string, number>()

  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    private readonly snapshots: Snapshots,
    private readonly overlay: Overlay,
  ) {}

  answerOffers(server: Server, gossip: Gossip): void {
    const { self, ports, tunables } = this.core
    server.handle(OFFER_SEAT, ({ range, copiesMax }) => {
      const accepted = self.intent === 'staying' && this.count() <= copiesMax
      if (accepted) this.promised.set(range, ports.clock.now() + tunables.callTimeoutMs)
      return { accepted, card: gossip.card() }
    })
  }

  holdings(): CardHoldings {
    const sums = { load: 0, steadyLoad: 0, keys: 0, bytes: 0 }
    for (const { copy, state } of this.copies.primaries()) {
      sums.load += copy.load.rate
      sums.steadyLoad += copy.load.steadyRate
      sums.keys += state.keys
      sums.bytes += state.bytes
    }
    return { ...sums, copies: this.count(), position: homeOf(this.copies)?.state.lo }
  }

  partners(): Set<string> {
    const peers = this.copies
      .all()
      .flatMap(({ id, raft }) => [
        ...raft.log.latest.membership.members.map(({ peer }) => peer),
        ...this.overlay.linksOf(id).flatMap(({ level, to }) => (level === 0 ? peersOf(to).slice(0, 1) : [])),
      ])
    return new Set(peers.filter((peer) => peer !== this.core.self.peer))
  }

  retire(rangeIds: readonly string[]): void {
    this.copies.retire(rangeIds)
  }

  /** A peer with no range of its own is about to make one, so that counts too. */
  private count(): number {
    const nowMs = this.core.ports.clock.now()
    for (const [id, untilMs] of this.promised) if (untilMs < nowMs || this.copies.get(id)) this.promised.delete(id)
    const held = this.copies.all()
    const ids = new Set([...held.map(({ id }) => id), ...this.promised.keys(), ...this.snapshots.arriving()])
    return ids.size + (held.some(({ seat }) => seat === HOME_SEAT) ? 0 : 1)
  }
}
