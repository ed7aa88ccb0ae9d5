import { type Contact, isRelayed } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Dials must fail for this many gossip rounds while the peer is heard from, which rules out a healing partition. */
const CONFIRM_ROUNDS = 3

interface Undialable {
  /** The run of failed dials that this is about. */
  failingSinceMs: number
  firstHeardMs: number
  lastHeardMs: number
  warning?: string
}

/** Finds peers that are up but cannot be dialled at the address that they announce, and tells both ends. */
export class Reachability {
  private readonly others = new Map<string, Undialable>()
  private warnedOfOwnMs = -Infinity

  constructor(private readonly context: PeerContext) {}

  /** Called when a peer itself has sent gossip or answered it. Gives why it cannot be dialled, once that is sure. */
  heardFrom({ peer, address }: Contact): string | undefined {
    const { rpc, ports, tunables } = this.context
    const failure = rpc.dialFailure(peer)
    if (failure?.address !== address) return void this.others.delete(peer)
    const nowMs = ports.clock.now()
    let entry = this.others.get(peer)
    if (entry?.failingSinceMs !== failure.sinceMs || nowMs - entry.lastHeardMs > tunables.peerInfoTtlMs) {
      this.others.set(peer, (entry = { failingSinceMs: failure.sinceMs, firstHeardMs: nowMs, lastHeardMs: nowMs }))
    }
    entry.lastHeardMs = nowMs
    if (failure.lastMs - entry.firstHeardMs < CONFIRM_ROUNDS * tunables.gossipMs) return undefined
    const { cause } = failure
    if (!entry.warning) ports.log.warn({ peer, address, cause }, 'a peer is up, but cannot be reached at its address')
    entry.warning = isRelayed({ address })
      ? `peer ${peer} is up, but cannot be reached through a relay (${cause}); check the relays' --announce and firewalls`
      : `peer ${peer} is up, but cannot be reached at ${address} (${cause}); check its --announce and firewall`
    return cause
  }

  /** Another peer has said that it cannot dial this one. */
  toldBy(peer: string, cause: string): void {
    const { ports, self, tunables } = this.context
    if (ports.clock.now() - this.warnedOfOwnMs < 6 * tunables.peerInfoTtlMs) return
    this.warnedOfOwnMs = ports.clock.now()
    const fields = { address: self.address, by: peer, cause }
    if (isRelayed(self)) ports.log.warn(fields, 'this peer cannot be reached through its relays')
    else ports.log.warn(fields, 'this peer cannot be reached at the address that it announces; check --announce')
  }

  warnings(): string[] {
    const { rpc, ports, tunables } = this.context
    for (const [peer, { lastHeardMs }] of this.others) {
      if (!rpc.dialFailure(peer) || ports.clock.now() - lastHeardMs > tunables.peerInfoTtlMs) this.others.delete(peer)
    }
    return [...this.others.values()].flatMap(({ warning }) => warning ?? [])
  }
}
