import {
  addressesOf,
  circuitAddress,
  Condvar,
  type Contact,
  isRelayed,
  messageOf,
  RangewaveError,
  shuffled,
  type Transport,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'

/** More would cost each relayed peer more pings, and its diallers more attempts. */
const RELAYS_MAX = 3

/** Keeps a relayed peer's reservations on members that can be dialled, and tells the cluster which those are. */
export class RelayKeeper {
  /** Oldest first, which is the order in which others try them. */
  private readonly held = new Map<string, Contact>()
  private readonly pending = new Set<string>()
  /** When each peer last refused a reservation, or was lost. */
  private readonly failedMs = new Map<string, number>()
  private readonly changed: Condvar
  private lastCause = 'no member that can be dialled is known'
  private warnAtMs: number

  constructor(
    private readonly context: PeerContext,
    private readonly gossip: Gossip,
    private readonly reserve: NonNullable<Transport['reserve']>,
  ) {
    this.changed = new Condvar(context.ports.clock)
    this.warnAtMs = context.ports.clock.now() + context.tunables.peerInfoTtlMs / 2
  }

  /** Resolves at the first reservation, or after a while without one. */
  async start(): Promise<void> {
    const { tasks, tunables } = this.context
    const pause = (): Promise<void> => this.changed.wait(tunables.maintenanceMs, tasks.signal)
    tasks.loop(tasks.signal, () => this.fill(), pause)
    await this.changed.until(() => this.held.size > 0, 2 * tunables.callTimeoutMs, tasks.signal)
  }

  private fill(): void {
    const { ports, tasks, tunables } = this.context
    const missing = RELAYS_MAX - this.held.size - this.pending.size
    if (missing > 0) for (const relay of this.candidates().slice(0, missing)) tasks.spawn(() => this.hold(relay))
    const nowMs = ports.clock.now()
    if (this.held.size > 0) this.warnAtMs = nowMs + tunables.peerInfoTtlMs / 2
    if (nowMs < this.warnAtMs) return
    this.warnAtMs = nowMs + 6 * tunables.peerInfoTtlMs
    ports.log.warn({ cause: this.lastCause }, 'this peer has no relay, so no other can reach it')
  }

  /** With no relay this peer may hear no gossip, so it then also tries those that seem to be down. */
  private candidates(): Contact[] {
    const { ports, rpc, tunables } = this.context
    const isUp = ({ peer }: Contact): boolean => this.gossip.view.get(peer)?.leaving === false
    const failedMs = ({ peer }: Contact): number => this.failedMs.get(peer) ?? 0
    const free = rpc.addressBook
      .all()
      .filter((each) => !isRelayed(each) && !this.held.has(each.peer) && !this.pending.has(each.peer))
      .filter((each) => ports.clock.now() - failedMs(each) >= tunables.maintenanceMs / 2)
      .filter((each) => this.held.size === 0 || isUp(each))
    return shuffled(ports.random, free).sort((a, b) => Number(isUp(b)) - Number(isUp(a)) || failedMs(a) - failedMs(b))
  }

  private async hold(relay: Contact): Promise<void> {
    const { ports, tasks } = this.context
    const { peer, address } = relay
    this.pending.add(peer)
    try {
      const { lost } = await this.reserve(relay).finally(() => this.pending.delete(peer))
      this.held.set(peer, relay)
      ports.log.info({ relay: peer, address }, 'reached through a relay')
      this.publish()
      await lost
      if (tasks.signal.aborted) return
      this.held.delete(peer)
      ports.log.info({ relay: peer, address }, 'lost a relay')
      this.publish()
    } catch (error) {
      if (!(error instanceof RangewaveError)) throw error
      this.lastCause = messageOf(error)
    }
    this.failedMs.set(peer, ports.clock.now())
  }

  /** With no relay left, the last addresses stay: those relays are the likeliest to be back. */
  private publish(): void {
    const { self, rpc, tasks } = this.context
    const circuits = [...this.held.values()].flatMap((relay) =>
      addressesOf(relay).map((address) => circuitAddress(address, relay.peer)),
    )
    self.reach = {
      revision: (self.reach?.revision ?? 0) + 1,
      addresses: circuits.length > 0 ? circuits : (self.reach?.addresses ?? []),
      relays: [...this.held.keys()],
    }
    rpc.addressBook.learn(self)
    this.changed.notifyAll()
    tasks.spawn(() => this.gossip.announce())
  }
}
