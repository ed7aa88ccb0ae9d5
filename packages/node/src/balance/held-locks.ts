import {
  beyond,
  type Heading,
  ignoreExpected,
  LOCK,
  peersOf,
  PROBE,
  RENEW,
  type Scale,
  type Side,
  type Standing,
  UNLOCK,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'

/** The locks that one wave holds on peers. It renews them until it ends. */
export class HeldLocks {
  private readonly held = new Set<Standing>()

  constructor(
    private readonly core: Core,
    private readonly wave: string,
    private readonly scale: Scale,
    own: Standing,
  ) {
    this.held.add(own)
    const { tasks, tunables, ports, rpc } = core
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
  async lockNext(from: Standing, side: Side): Promise<Standing | undefined> {
    const link = from[side]
    const [peer] = link ? peersOf(link) : []
    if (!link || peer === undefined || this.holds(peer)) return undefined
    this.core.rpc.directory.learnMembers(link)
    const heading = { ...beyond(from.range, side), timeoutMs: this.core.tunables.callTimeoutMs, trail: [] }
    return this.request(peer, LOCK, false, heading)
  }

  async probe(peer: string, lightOnly: boolean): Promise<Standing | undefined> {
    return this.holds(peer) ? undefined : this.request(peer, PROBE, lightOnly)
  }

  unlock(members: Iterable<Standing>): void {
    for (const member of members) {
      if (this.held.delete(member)) this.core.rpc.notify(member.range.primary, UNLOCK, { wave: this.wave })
    }
  }

  keepOnly(members: readonly Standing[]): void {
    this.unlock([...this.held].filter((member) => !members.includes(member)))
  }

  private holds(peer: string): boolean {
    return [...this.held].some(({ range }) => range.primary === peer)
  }

  private async request(
    peer: string,
    method: typeof LOCK,
    lightOnly: boolean,
    heading?: Heading,
  ): Promise<Standing | undefined> {
    const { rpc, routes, tunables } = this.core
    const request = { wave: this.wave, scale: this.scale, lightOnly }
    const reply = await rpc.call(peer, method, request, tunables.callTimeoutMs, heading).catch(ignoreExpected)
    if (!reply?.standing) return undefined
    routes.learn(reply.standing.range)
    this.held.add(reply.standing)
    return reply.standing
  }
}
