import {
  type Cancel,
  type Channel,
  type Heading,
  type Hints,
  invalid,
  messageOf,
  type Method,
  PING,
  RangewaveError,
  Reply,
  Request,
  type Role,
  schema,
} from '@rangewave/protocol'
import type { Core } from './core.js'

/** A reply before it has its request's id. */
export type Answer = Omit<Reply, 'id'> & { /** It is another peer's answer. */ relayed?: true }

export interface Caller {
  peer: string
  heading: Heading | undefined
}

/** Watches the data protocol's requests. */
export interface Meter {
  /** May give what to call once the request is answered. */
  time(method: string): (() => unknown) | undefined
  failed(code: string): void
}

type RawHandler = (request: Request, peer: string) => Answer | Promise<Answer>

interface Visit {
  channel: Channel
  inFlight: number
  sentBytes: number
  watch: Cancel | undefined
}

const RANK: Record<Role, number> = { read: 0, write: 1, peer: 2 }

/** A reader that takes nothing for this many ping periods is cut off. */
const STUCK_IN_PINGS = 4

/** Reads requests off accepted channels, checks who may make them and how many, and writes the replies. */
export class Server {
  /** When this peer last had to answer `OVERLOADED` on its own account. */
  overloadedMs = -Infinity
  meter: Meter | undefined
  private readonly handlers = new Map<string, { method: Method<never, unknown>; handler: RawHandler }>()
  private inFlight = 0

  constructor(
    private readonly core: Core,
    private readonly hints: Hints,
  ) {}

  handle<In, Out>(method: Method<In, Out>, handler: (input: In, caller: Caller) => Out | Promise<Out>): void {
    this.handleRaw(method, ({ body, heading }, peer) => {
      const answer = (output: Out): Answer => ({ body: method.output.encode(output), news: [] })
      const output = handler(method.input.decode(body), { peer, heading })
      return output instanceof Promise ? output.then(answer) : answer(output)
    })
  }

  handleRaw<In, Out>(method: Method<In, Out>, handler: RawHandler): void {
    this.handlers.set(method.name, { method: method as Method<never, unknown>, handler })
  }

  accept(channel: Channel): void {
    const visit: Visit = { channel, inFlight: 0, sentBytes: 0, watch: undefined }
    channel.listen({ frame: (frame) => this.receive(visit, frame), closed: () => visit.watch?.() })
  }

  private receive(visit: Visit, frame: Uint8Array): void {
    let request: Request
    try {
      request = Request.decode(frame)
    } catch (error) {
      this.core.ports.log.warn({ peer: visit.channel.peer, cause: messageOf(error) }, 'closed a channel')
      return visit.channel.close(messageOf(error))
    }
    let answer: Answer | Promise<Answer>
    try {
      answer = this.serve(visit, request)
    } catch (error) {
      answer = this.failure(error)
    }
    if (!(answer instanceof Promise)) return this.reply(visit, request, answer)
    visit.inFlight++
    this.inFlight++
    const finish = (settled: Answer): void => {
      visit.inFlight--
      this.inFlight--
      this.reply(visit, request, settled)
    }
    answer.then(finish, (error: unknown) => finish(this.failure(error)))
  }

  private serve({ channel, inFlight }: Visit, request: Request): Answer | Promise<Answer> {
    const { tasks, tunables } = this.core
    if (tasks.signal.aborted) throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
    if (request.method === PING.name) return { body: schema.NO_BYTES, news: [] }
    const known = this.handlers.get(request.method)
    if (known?.method.protocol !== channel.protocol) {
      throw invalid('this peer does not know the request; it may need an upgrade')
    }
    if (RANK[channel.role] < RANK[known.method.role]) {
      const writes = known.method.role === 'write'
      const message = writes ? 'writing needs a read-write token' : `${request.method} needs the cluster secret`
      throw new RangewaveError('UNAUTHORIZED', message)
    }
    // Only clients' work is turned away: the peers' own keeps the ranges alive.
    const busy = inFlight >= tunables.channelRequestsMax || this.inFlight >= tunables.peerRequestsMax
    if (busy && channel.protocol === 'data') throw new RangewaveError('OVERLOADED', 'the peer has too many requests')
    if (channel.role === 'peer') this.hints.take(request.heading?.light)
    const answered = channel.protocol === 'data' ? this.meter?.time(request.method) : undefined
    const answer = known.handler(request, channel.peer)
    if (answered) Promise.resolve(answer).then(answered, answered)
    return answer
  }

  private reply(visit: Visit, { id, method, heading }: Request, answer: Answer): void {
    if (id === 0) return
    const { channel } = visit
    const { backlogBytesMax } = this.core.tunables
    if (channel.backlogBytes > 2 * backlogBytesMax) return channel.close('the other end is not reading')
    const shed = channel.backlogBytes > backlogBytesMax && this.handlers.get(method)?.method.role === 'read'
    const { body, failure, news } = shed
      ? refusal(new RangewaveError('OVERLOADED', 'replies are not being read'))
      : answer
    if (failure && channel.protocol === 'data') this.meter?.failed(failure.code)
    if (answer.failure?.code === 'OVERLOADED' && !answer.relayed) this.overloadedMs = this.core.ports.clock.now()
    const light = heading?.light && channel.role === 'peer' ? this.hints.offer() : undefined
    const frame = Reply.encode({ id, body, failure, news, light })
    channel.send(frame)
    visit.sentBytes += frame.length
    if (!visit.watch && channel.backlogBytes > 0) this.watchReader(visit)
  }

  private watchReader(visit: Visit): void {
    const { channel } = visit
    const takenBytes = visit.sentBytes - channel.backlogBytes
    visit.watch = this.core.ports.clock.after(STUCK_IN_PINGS * this.core.tunables.pingMs, () => {
      visit.watch = undefined
      if (channel.backlogBytes === 0) return
      if (visit.sentBytes - channel.backlogBytes > takenBytes) this.watchReader(visit)
      else channel.close('the other end is not reading')
    })
  }

  private failure(error: unknown): Answer {
    if (error instanceof RangewaveError) return refusal(error)
    if (!this.core.tasks.signal.aborted) this.core.ports.log.error({ err: error }, 'a request failed')
    return refusal(new RangewaveError('OUTCOME_UNKNOWN', `the peer failed: ${messageOf(error)}`))
  }
}

/** What ends a wait on this peer, such as its stopping, leaves the caller free to try elsewhere. */
export function refusal({ code, message }: RangewaveError, news: Answer['news'] = []): Answer {
  const passing = code === 'ABORTED' || code === 'CLOSED'
  const failure = passing ? { code: 'UNAVAILABLE', message: 'the peer stopped or lost the lead' } : { code, message }
  return { body: schema.NO_BYTES, failure, news }
}
