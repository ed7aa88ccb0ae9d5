import { silenceMsFor } from '@rangewave/client'
import {
  type PeerInfo,
  covers,
  type Descriptor,
  hasCode,
  type RoutingHeader,
  type Hints,
  describe,
  nextHops,
  peersOf,
  pick,
  type Position,
  type Protocol,
  RangewaveError,
  type Request,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../context/context.js'
import type { HandlerReply } from '../rpc/server.js'

/** Each hop leaves itself this share of the time to pass a failure back. */
const TIME_KEPT = 0.03

/** Passes on a request that this peer cannot serve, one hop toward its key. */
export class Forwarder {
  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly overlay: { linked(): Descriptor[] },
    private readonly gossip: { live(): PeerInfo[] },
    private readonly hints: Hints,
  ) {}

  async forward(
    protocol: Protocol,
    request: Request,
    routing: RoutingHeader & Position,
    deadlineMs: number,
  ): Promise<HandlerReply> {
    const { rpc, routes, self, tunables, ports } = this.context
    const visited = [...routing.visited, self.peer]
    // The sender of a large request waits for as long as this peer answers, so this peer must notice a silent hop.
    const silenceMs = silenceMsFor(request.body, 2 * tunables.callTimeoutMs, tunables) ?? Infinity
    for (const [peer, range] of visited.length < tunables.hopsMax ? this.candidates(routing) : []) {
      const timeoutMs = Math.floor((deadlineMs - ports.clock.now()) * (1 - TIME_KEPT))
      if (timeoutMs < 1) break
      if (visited.includes(peer) || rpc.isSuspect(peer)) continue
      // With no epoch in the routing header, the owner's reply brings its descriptor to every hop.
      const { key, below, stale } = routing
      const onward = { key, below, stale, range, timeoutMs, visited, light: this.hints.offer() }
      try {
        const dialMs = Math.min(timeoutMs, silenceMs) / 2
        const reply = await rpc.send(peer, protocol, { ...request, routing: onward }, timeoutMs, dialMs, silenceMs)
        this.hints.take(reply.light)
        for (const update of reply.routeUpdates) routes.learn(update)
        return {
          body: reply.body,
          failure: reply.failure,
          routeUpdates: reply.routeUpdates.filter((update) => covers(update, routing)),
        }
      } catch (error) {
        // Only a request that never left may go another way.
        if (!hasCode(error, 'UNAVAILABLE')) throw error
      }
    }
    throw new RangewaveError('UNAVAILABLE', 'no primary for the key can be reached; see `rangewave status`')
  }

  private *candidates(routing: RoutingHeader & Position): Generator<[peer: string, range: string | undefined]> {
    const { routes, ports, rpc } = this.context
    const known: Descriptor[] = this.overlay.linked()
    for (const replica of this.replicas.all()) {
      if (!replica.isolated) known.push(replica.describe())
      if (!replica.primary)
        known.push(...[replica.state.left, replica.state.right].filter((each) => each !== undefined))
    }
    // The cache may be far staler than the links, so it gets one chance to save the search its first hops.
    if (routing.visited.length === 0) known.push(...routes.cache.around(routing))
    // The search goes on from the range here that lies nearest to the key.
    const led = this.replicas.primaries().map(({ replica }) => describe(replica.range.state))
    const [own] = nextHops(led, routing, undefined)
    const hops = nextHops(known, routing, own)
    for (const range of hops) {
      const peers = routing.stale && covers(range, routing) ? rpc.nearestFirst(peersOf(range)) : peersOf(range)
      for (const peer of peers) yield [peer, range.id]
    }
    const stranger = pick(ports.random, this.gossip.live())
    if (stranger) yield [stranger.peer, undefined]
  }
}
