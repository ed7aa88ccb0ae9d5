import {
  covers,
  type Descriptor,
  type RoutingHeader,
  KEY_BYTES_MAX,
  type Method,
  NO_REPLICA_ID,
  READ_INDEX,
  type Position,
  RangewaveError,
  type Request,
  type Span,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { ReplicaView, Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import { type HandlerReply, failureReply, type Server } from '../rpc/server.js'
import { answerReadIndex, followerReadIndex } from './follower-reads.js'
import type { Forwarder } from './forwarder.js'
import { awaitPreparedWrites, type Destination } from './lock-queue.js'

/** Undefined means that the position has left the range, and the request is to be routed again. */
type Serve<Out> = (replica: Replica, position: Destination, stale: boolean) => Promise<Out | undefined>

/** How often one request is routed again on this peer, when its key moves while it waits. */
const REROUTES_MAX = 4

/** Routes each request: it serves it here, holds it briefly during an election or a handoff, or forwards it one hop. */
export class Dispatcher {
  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly server: Server,
    private readonly forwarder: Forwarder,
  ) {
    this.onRange(READ_INDEX, answerReadIndex)
  }

  /**
   * `read` is called after ReadIndex, in the same tick as the check of the bounds. It may give undefined too.
   * A read of rows names them in `rowsOf`, and first waits for the writes that are prepared among them.
   */
  onRead<In, Out>(
    method: Method<In, Out>,
    read: (replica: ReplicaView, input: In, position: Position) => Out | undefined | Promise<Out | undefined>,
    rowsOf?: (input: In, position: Position) => Span,
  ): void {
    this.byKey(method, true, (input) => async (replica, position, stale) => {
      if (!stale) await (replica.primary?.readIndex() ?? followerReadIndex(this.context, replica))
      if (rowsOf && !stale && replica.range.commits.hasLocks) {
        if (!(await awaitPreparedWrites(this.context, replica, rowsOf(input, position), position))) return undefined
      }
      return covers(replica.state, position) && this.replicas.get(replica.id) === replica
        ? read(replica, input, position)
        : undefined
    })
  }

  /** The command that `change` submits must check the bounds itself. On `MOVED`, it gives undefined. */
  onChange<In, Out>(
    method: Method<In, Out>,
    change: (primary: Primary, input: In, position: Destination) => Promise<Out | undefined>,
  ): void {
    this.byKey(
      method,
      false,
      (input) =>
        async ({ primary }, position) =>
          primary && change(primary, input, position),
    )
  }

  /** For requests that name a range. A peer that does not lead it says who does. */
  onRange<In, Out>(method: Method<In, Out>, serve: (primary: Primary, input: In) => Out | Promise<Out>): void {
    this.server.handleRaw(method, async ({ body, routing }) => {
      const input = method.input.decode(body)
      const primary = this.replicas.get(routing?.range ?? '')?.primary
      if (primary) return { body: method.output.encode(await serve(primary, input)), routeUpdates: [] }
      return failureReply(
        new RangewaveError('UNAVAILABLE', 'the range has no primary here'),
        this.routeUpdatesFor(routing?.range),
      )
    })
  }

  private byKey<In, Out>(method: Method<In, Out>, isRead: boolean, bind: (input: In) => Serve<Out>): void {
    this.server.handleRaw(method, (request) => {
      const { routing } = request
      if (routing?.key === undefined || routing.key.length > KEY_BYTES_MAX + 2) {
        const code = routing?.key === undefined ? 'INVALID_ARGUMENT' : 'TOO_LARGE'
        throw new RangewaveError(code, `the request needs a key of at most ${KEY_BYTES_MAX} bytes`)
      }
      routing.stale &&= isRead
      routing.shared &&= isRead
      return this.dispatch(
        method,
        request,
        routing as RoutingHeader & Position,
        bind(method.input.decode(request.body)),
      )
    })
  }

  private async dispatch<In, Out>(
    method: Method<In, Out>,
    request: Request,
    routing: RoutingHeader & Position,
    serve: Serve<Out>,
  ): Promise<HandlerReply> {
    const { ports, tunables } = this.context
    const timeoutMs = routing.timeoutMs ?? tunables.callTimeoutMs
    const deadlineMs = ports.clock.now() + timeoutMs
    const stale = routing.stale === true
    try {
      for (let attempt = 0; attempt < REROUTES_MAX; attempt++) {
        const replica = this.servingReplica(routing, stale)
        if (replica) {
          const output = await serve(replica, routing, stale)
          if (output === undefined) continue
          return { body: method.output.encode(output), routeUpdates: this.routeUpdatesAfter(routing, replica) }
        }
        const blocked = this.replicaToAwait(routing)
        if (!blocked) break
        const holdMs = Math.min(tunables.holdMs, (deadlineMs - ports.clock.now()) / 2)
        if (await blocked.changed.until(() => this.replicaToAwait(routing) !== blocked, holdMs)) continue
        if (blocked.primary) break
        throw new RangewaveError('UNAVAILABLE', `range ${blocked.id} has no primary; see \`rangewave status\``)
      }
      const answer = await this.forwarder.forward(method.protocol, request, routing, deadlineMs)
      return {
        ...answer,
        routeUpdates: [...this.routeUpdatesFor(routing.range), ...answer.routeUpdates],
        relayed: true,
      }
    } catch (error) {
      if (error instanceof RangewaveError) return failureReply(error, this.routeUpdatesFor(routing.range))
      throw error
    }
  }

  private servingReplica(position: RoutingHeader & Position, stale: boolean): Replica | undefined {
    const named = this.replicas.get(position.range ?? '')
    if (named && covers(named.state, position)) {
      const follows = position.shared && named.current && !named.raft.leader && named.raft.leaderId !== NO_REPLICA_ID
      if (named.primary || follows) return named
    }
    let best: Replica | undefined
    for (const replica of this.replicas.held()) {
      const able = replica.primary !== undefined || (stale && replica.current)
      if (able && covers(replica.state, position) && (!best || replica.state.epoch > best.state.epoch)) best = replica
    }
    return best
  }

  /** The local replica that the request should wait for, because it has the key in transit or is electing a leader. */
  private replicaToAwait(position: Position): Replica | undefined {
    const { rpc, routes, self, tunables } = this.context
    return this.replicas.all().find((replica) => {
      const inTransit = replica.primary?.inTransit
      if (replica.primary) return inTransit !== undefined && covers(inTransit, position)
      if (replica.isolated || !covers(replica.state, position)) return false
      if ((routes.cache.find(position)?.range.epoch ?? 0) > replica.state.epoch) return false
      const leader = replica.peerAt(replica.raft.leaderId)
      // A leader that has missed two heartbeats may be stalled, and would keep the request for its whole timeout.
      const isSilent = replica.raft.leaderlessTicks > 2 * tunables.heartbeatTicks + 1
      return leader === undefined || leader === self.peer || isSilent || rpc.isSuspect(leader)
    })
  }

  private routeUpdatesAfter({ range, epoch }: RoutingHeader, owner: Replica): Descriptor[] {
    if (range !== owner.id) return [...this.routeUpdatesFor(range), owner.describe()]
    return epoch === owner.state.epoch ? [] : [owner.describe()]
  }

  private routeUpdatesFor(id: string | undefined): Descriptor[] {
    const update =
      id === undefined ? undefined : (this.replicas.get(id)?.describe() ?? this.replicas.tombstone(id)?.proof)
    return update ? [update] : []
  }
}
