import {
  beyond,
  type RoutingHeader,
  ignoreExpected,
  LOCK,
  peersOf,
  PROBE,
  RENEW,
  type CostModel,
  type Side,
  type PeerLoad,
  UNLOCK,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** The locks that one wave holds on peers. It renews them until it ends. */
export class HeldLocks {
  private readonly held = new Set<PeerLoad>()

  constructor(
    private readonly context: PeerContext,
    private readonly wave: string,
    private readonly costModel: CostModel,
    own: PeerLoad,
  ) {
    this.held.add(own)
    const { tasks, tunables, ports, rpc } = context
    const renewLater = (): void => {
      ports.clock.after(tunables.lockLeaseMs / 3, () => {
        if (this.held.size === 0 || tasks.signal.aborted) return
        for (const { range } of this.held) rpc.notify(range.primary, RENEW, { wave })
        renewLater()
      })
    }
    renewLater()
  }

  /** The link only says whom to ask first. The request goes on to whoever owns the keys past the edge. */
  async lockNext(from: PeerLoad, side: Side): Promise<PeerLoad | undefined> {
    const link = from[side]
    const [peer] = link ? peersOf(link) : []
    // By range and not by peer: a link to a range that has ended may name a peer that is held for its new one.
    if (!link || peer === undefined || [...this.held].some(({ range }) => range.id === link.id)) return undefined
    this.context.rpc.addressBook.learnMembers(link)
    const routing = { ...beyond(from.range, side), timeoutMs: this.context.tunables.callTimeoutMs, visited: [] }
    return this.request(peer, LOCK, false, routing)
  }

  async probe(peer: string, lightOnly: boolean): Promise<PeerLoad | undefined> {
    return this.holds(peer) ? undefined : this.request(peer, PROBE, lightOnly)
  }

  unlock(members: Iterable<PeerLoad>): void {
    for (const member of members) {
      if (this.held.delete(member)) this.context.rpc.notify(member.range.primary, UNLOCK, { wave: this.wave })
    }
  }

  keepOnly(members: readonly PeerLoad[]): void {
    this.unlock([...this.held].filter((member) => !members.includes(member)))
  }

  private holds(peer: string): boolean {
    return [...this.held].some(({ range }) => range.primary === peer)
  }

  private async request(
    peer: string,
    method: typeof LOCK,
    lightOnly: boolean,
    routing?: RoutingHeader,
  ): Promise<PeerLoad | undefined> {
    const { rpc, routes, tunables } = this.context
    const request = { wave: this.wave, costModel: this.costModel, lightOnly }
    const reply = await rpc.call(peer, method, request, tunables.callTimeoutMs, routing).catch(ignoreExpected)
    if (!reply?.peerLoad) return undefined
    routes.learn(reply.peerLoad.range)
    this.held.add(reply.peerLoad)
    return reply.peerLoad
  }
}
