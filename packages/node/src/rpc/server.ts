import {
  type Cancel,
  type Channel,
  type Grant,
  type Hints,
  invalid,
  invariant,
  messageOf,
  type Method,
  PING,
  RangewaveError,
  Reply,
  Request,
  type Role,
  type RoutingHeader,
  schema,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** A reply before it has its request's id. */
export type HandlerReply = Omit<Reply, 'id'> & { /** It is another peer's answer. */ relayed?: true }

export interface Caller {
  peer: string
  routing: RoutingHeader | undefined
}

/** Watches the data protocol's requests. */
export interface RequestMeter {
  /** May give what to call once the request is answered. */
  time(method: string): (() => unknown) | undefined
  failed(code: string): void
}

type RawHandler = (request: Request, peer: string) => HandlerReply | Promise<HandlerReply>

export type Serve = (request: Request) => HandlerReply | Promise<HandlerReply>

/** Stands between one scoped token's channel and the handlers. */
export interface ChannelGuard {
  pass(method: Method<unknown, unknown>, request: Request, serve: Serve): Promise<HandlerReply>
  /** Called once the channel has closed. */
  stop(): void
}

interface InboundChannel {
  channel: Channel
  guard: ChannelGuard | undefined
  /** Without long polls. */
  inFlight: number
  sentBytes: number
  watch: Cancel | undefined
}

const RANK: Record<Role, number> = { read: 0, write: 1, peer: 2 }

/** Long polls cost little while they wait, and must not crowd out other requests. So they have a limit of their own. */
const LONG_POLLS_MAX = 65_536

/** A reader that takes nothing for this many ping periods is cut off. */
const STUCK_IN_PINGS = 4

/** Reads requests off accepted channels, checks who may make them and how many, and writes the replies. */
export class Server {
  /** When this peer last had to answer `OVERLOADED` on its own account. */
  overloadedMs = -Infinity
  meter: RequestMeter | undefined
  /** Throws to refuse a request for who sent it. */
  admit: ((request: Request, channel: Channel) => void) | undefined
  guardOf: ((channel: Channel, grant: Grant) => ChannelGuard) | undefined
  private readonly handlers = new Map<string, { method: Method<unknown, unknown>; handler: RawHandler }>()
  private inFlight = 0
  private longPolls = 0

  constructor(
    private readonly context: PeerContext,
    private readonly hints: Hints,
  ) {}

  handle<In, Out>(method: Method<In, Out>, handler: (input: In, caller: Caller) => Out | Promise<Out>): void {
    this.handleRaw(method, ({ body, routing }, peer) => {
      const reply = (output: Out): HandlerReply => ({ body: method.output.encode(output), routeUpdates: [] })
      const output = handler(method.input.decode(body), { peer, routing })
      return output instanceof Promise ? output.then(reply) : reply(output)
    })
  }

  handleRaw<In, Out>(method: Method<In, Out>, handler: RawHandler): void {
    this.handlers.set(method.name, { method, handler })
  }

  /** The methods that it serves. */
  methods(): Method<unknown, unknown>[] {
    return [...this.handlers.values()].map(({ method }) => method)
  }

  accept(channel: Channel): void {
    const guard = channel.grant && this.guardOf?.(channel, channel.grant)
    invariant(guard || !channel.grant, 'a scoped token has a guard')
    const inbound: InboundChannel = { channel, guard, inFlight: 0, sentBytes: 0, watch: undefined }
    const closed = (): void => {
      inbound.watch?.()
      guard?.stop()
    }
    channel.listen({ frame: (frame) => this.receive(inbound, frame), closed })
  }

  private receive(inbound: InboundChannel, frame: Uint8Array): void {
    let request: Request
    try {
      request = Request.decode(frame)
    } catch (error) {
      this.context.ports.log.warn({ peer: inbound.channel.peer, cause: messageOf(error) }, 'closed a channel')
      return inbound.channel.close(messageOf(error))
    }
    let reply: HandlerReply | Promise<HandlerReply>
    try {
      reply = this.serve(inbound, request)
    } catch (error) {
      reply = this.failure(error)
    }
    if (!(reply instanceof Promise)) return this.sendReply(inbound, request, reply)
    this.count(inbound, request, 1)
    const finish = (settled: HandlerReply): void => {
      this.count(inbound, request, -1)
      this.sendReply(inbound, request, settled)
    }
    reply.then(finish, (error: unknown) => finish(this.failure(error)))
  }

  private count(inbound: InboundChannel, { method }: Request, change: number): void {
    if (this.handlers.get(method)?.method.isLongPoll) this.longPolls += change
    else {
      inbound.inFlight += change
      this.inFlight += change
    }
  }

  private serve({ channel, guard, inFlight }: InboundChannel, request: Request): HandlerReply | Promise<HandlerReply> {
    const { tasks, tunables } = this.context
    if (tasks.signal.aborted) throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
    if (request.method === PING.name) return { body: schema.NO_BYTES, routeUpdates: [] }
    const known = this.handlers.get(request.method)
    if (known?.method.protocol !== channel.protocol) {
      throw invalid('this peer does not know the request; it may need an upgrade')
    }
    if (RANK[channel.role] < RANK[known.method.role]) {
      const writes = known.method.role === 'write'
      const message = writes ? 'writing needs a read-write token' : `${request.method} needs the cluster secret`
      throw new RangewaveError('UNAUTHORIZED', message)
    }
    this.admit?.(request, channel)
    // Only clients' requests are refused, since the peers' own keep the ranges available.
    const { isLongPoll } = known.method
    const busy = isLongPoll
      ? this.longPolls >= LONG_POLLS_MAX
      : inFlight >= tunables.channelRequestsMax || this.inFlight >= tunables.peerRequestsMax
    if (busy && channel.protocol === 'data') throw new RangewaveError('OVERLOADED', 'the peer has too many requests')
    if (channel.role === 'peer') this.hints.take(request.routing?.light)
    const answered = channel.protocol === 'data' && !isLongPoll ? this.meter?.time(request.method) : undefined
    const reply = guard
      ? guard.pass(known.method, request, (passed) => known.handler(passed, channel.peer))
      : known.handler(request, channel.peer)
    if (answered) Promise.resolve(reply).then(answered, answered)
    return reply
  }

  private sendReply(inbound: InboundChannel, { id, method, routing }: Request, reply: HandlerReply): void {
    if (id === 0) return
    const { channel } = inbound
    const { backlogBytesMax } = this.context.tunables
    if (channel.backlogBytes > 2 * backlogBytesMax) return channel.close('the other end is not reading')
    const shed = channel.backlogBytes > backlogBytesMax && this.handlers.get(method)?.method.role === 'read'
    const { body, failure, routeUpdates } = shed
      ? failureReply(new RangewaveError('OVERLOADED', 'replies are not being read'))
      : reply
    if (failure && channel.protocol === 'data') this.meter?.failed(failure.code)
    if (reply.failure?.code === 'OVERLOADED' && !reply.relayed) this.overloadedMs = this.context.ports.clock.now()
    const light = routing?.light && channel.role === 'peer' ? this.hints.offer() : undefined
    const frame = Reply.encode({ id, body, failure, routeUpdates, light })
    channel.send(frame)
    inbound.sentBytes += frame.length
    if (!inbound.watch && channel.backlogBytes > 0) this.watchReader(inbound)
  }

  private watchReader(inbound: InboundChannel): void {
    const { channel } = inbound
    const takenBytes = inbound.sentBytes - channel.backlogBytes
    inbound.watch = this.context.ports.clock.after(STUCK_IN_PINGS * this.context.tunables.pingMs, () => {
      inbound.watch = undefined
      if (channel.backlogBytes === 0) return
      if (inbound.sentBytes - channel.backlogBytes > takenBytes) this.watchReader(inbound)
      else channel.close('the other end is not reading')
    })
  }

  private failure(error: unknown): HandlerReply {
    if (error instanceof RangewaveError) return failureReply(error)
    if (!this.context.tasks.signal.aborted) this.context.ports.log.error({ err: error }, 'a request failed')
    return failureReply(new RangewaveError('OUTCOME_UNKNOWN', `the peer failed: ${messageOf(error)}`))
  }
}

/**
 * `ABORTED` and `CLOSED` come from this peer's own waits, so they are sent as `UNAVAILABLE` and the caller tries
 * elsewhere.
 */
export function failureReply(
  { code, message }: RangewaveError,
  routeUpdates: HandlerReply['routeUpdates'] = [],
): HandlerReply {
  const transient = code === 'ABORTED' || code === 'CLOSED'
  const failure = transient ? { code: 'UNAVAILABLE', message: 'the peer stopped or lost the lead' } : { code, message }
  return { body: schema.NO_BYTES, failure, routeUpdates }
}
