import {
  type Card,
  covers,
  type Descriptor,
  hasCode,
  type Heading,
  type Hints,
  isEmpty,
  nextHops,
  peersOf,
  pick,
  type Position,
  type Protocol,
  RangewaveError,
  type Request,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Core } from '../core/core.js'
import type { Answer } from '../core/server.js'

/** Each hop leaves itself this share of the time to pass a failure back. */
const TIME_KEPT = 0.03

/** Passes on a request that this peer cannot serve, one hop toward its key. */
export class Forwarder {
  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    private readonly overlay: { linked(): Descriptor[] },
    private readonly gossip: { live(): Card[] },
    private readonly hints: Hints,
  ) {}

  async forward(
    protocol: Protocol,
    request: Request,
    heading: Heading & Position,
    deadlineMs: number,
  ): Promise<Answer> {
    const { rpc, routes, self, tunables, ports } = this.core
    const trail = [...heading.trail, self.peer]
    for (const [peer, range] of trail.length < tunables.hopsMax ? this.candidates(heading) : []) {
      const timeoutMs = Math.floor((deadlineMs - ports.clock.now()) * (1 - TIME_KEPT))
      if (timeoutMs < 1) break
      if (trail.includes(peer) || rpc.isSuspect(peer)) continue
      // With no epoch in the heading, the owner's reply brings its descriptor to every hop.
      const { key, below, stale } = heading
      const onward = { key, below, stale, range, timeoutMs, trail, light: this.hints.offer() }
      try {
        const reply = await rpc.send(peer, protocol, { ...request, heading: onward }, timeoutMs, timeoutMs / 2)
        this.hints.take(reply.light)
        for (const news of reply.news) routes.learn(news)
        return { body: reply.body, failure: reply.failure, news: reply.news.filter((news) => covers(news, heading)) }
      } catch (error) {
        // Only a request that never left may go another way.
        if (!hasCode(error, 'UNAVAILABLE')) throw error
      }
    }
    throw new RangewaveError('UNAVAILABLE', 'no primary for the key can be reached; see `rangewave status`')
  }

  private *candidates(heading: Heading & Position): Generator<[peer: string, range: string | undefined]> {
    const { routes, ports } = this.core
    const known: Descriptor[] = this.overlay.linked()
    for (const copy of this.copies.all()) {
      if (!copy.adrift) known.push(copy.describe())
      if (!copy.primary) known.push(...[copy.state.left, copy.state.right].filter((each) => each !== undefined))
    }
    // The cache may be far staler than the links, so it gets one chance to save the search its first hops.
    if (heading.trail.length === 0) known.push(...routes.cache.around(heading))
    const own = this.copies.primaries().find(({ state }) => !isEmpty(state))?.state
    const hops = nextHops(known, heading, own)
    for (const range of hops) for (const peer of peersOf(range)) yield [peer, range.id]
    const stranger = pick(ports.random, this.gossip.live())
    if (stranger) yield [stranger.peer, undefined]
  }
}
