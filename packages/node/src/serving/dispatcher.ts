import {
  covers,
  type Descriptor,
  type Heading,
  KEY_BYTES_MAX,
  type Method,
  type Position,
  RangewaveError,
  type Request,
  type Span,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { CopyView, Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import { type Answer, refusal, type Server } from '../core/server.js'
import type { Forwarder } from './forwarder.js'
import { awaitWriters, type Destination } from './turns.js'

/** Undefined means that the position has left the range, and the request is to be routed again. */
type Serve<Out> = (copy: Copy, position: Destination, stale: boolean) => Promise<Out | undefined>

/** A range that keeps losing and regaining a key within one request is not worth chasing. */
const REROUTES_MAX = 4

/** Brings each request to the range that it is for: here, after a short wait, or one hop further on. */
export class Dispatcher {
  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    private readonly server: Server,
    private readonly forwarder: Forwarder,
  ) {}

  /**
   * `read` is called after the barrier, in the same tick as the check of the bounds. It may give undefined too.
   * A read of rows names them in `rowsOf`, and first waits for the writes that are prepared among them.
   */
  onRead<In, Out>(
    method: Method<In, Out>,
    read: (copy: CopyView, input: In, position: Position) => Out | undefined | Promise<Out | undefined>,
    rowsOf?: (input: In, position: Position) => Span,
  ): void {
    this.byKey(method, true, (input) => async (copy, position, stale) => {
      if (!stale) await copy.primary?.barrier()
      if (rowsOf && !stale && copy.range.commits.locking) {
        if (!(await awaitWriters(this.core, copy, rowsOf(input, position), position))) return undefined
      }
      return covers(copy.state, position) && this.copies.get(copy.id) === copy ? read(copy, input, position) : undefined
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
    this.server.handleRaw(method, async ({ body, heading }) => {
      const input = method.input.decode(body)
      const primary = this.copies.get(heading?.range ?? '')?.primary
      if (primary) return { body: method.output.encode(await serve(primary, input)), news: [] }
      return refusal(new RangewaveError('UNAVAILABLE', 'the range has no primary here'), this.newsOf(heading?.range))
    })
  }

  private byKey<In, Out>(method: Method<In, Out>, mayBeStale: boolean, bind: (input: In) => Serve<Out>): void {
    this.server.handleRaw(method, (request) => {
      const { heading } = request
      if (heading?.key === undefined || heading.key.length > KEY_BYTES_MAX + 2) {
        const code = heading?.key === undefined ? 'INVALID_ARGUMENT' : 'TOO_LARGE'
        throw new RangewaveError(code, `the request needs a key of at most ${KEY_BYTES_MAX} bytes`)
      }
      heading.stale &&= mayBeStale
      return this.dispatch(method, request, heading as Heading & Position, bind(method.input.decode(request.body)))
    })
  }

  private async dispatch<In, Out>(
    method: Method<In, Out>,
    request: Request,
    heading: Heading & Position,
    serve: Serve<Out>,
  ): Promise<Answer> {
    const { ports, tunables } = this.core
    const timeoutMs = heading.timeoutMs ?? tunables.callTimeoutMs
    const deadlineMs = ports.clock.now() + timeoutMs
    const stale = heading.stale === true
    try {
      for (let turn = 0; turn < REROUTES_MAX; turn++) {
        const copy = this.servingCopy(heading, stale)
        if (copy) {
          const output = await serve(copy, heading, stale)
          if (output === undefined) continue
          return { body: method.output.encode(output), news: this.corrections(heading, copy) }
        }
        const blocked = this.blocker(heading)
        if (!blocked) break
        const holdMs = Math.min(tunables.holdMs, (deadlineMs - ports.clock.now()) / 2)
        if (await blocked.bell.until(() => this.blocker(heading) !== blocked, holdMs)) continue
        if (blocked.primary) break
        throw new RangewaveError('UNAVAILABLE', `range ${blocked.id} has no primary; see \`rangewave status\``)
      }
      const answer = await this.forwarder.forward(method.protocol, request, heading, deadlineMs)
      return { ...answer, news: [...this.newsOf(heading.range), ...answer.news], relayed: true }
    } catch (error) {
      if (error instanceof RangewaveError) return refusal(error, this.newsOf(heading.range))
      throw error
    }
  }

  private servingCopy(position: Position, stale: boolean): Copy | undefined {
    let best: Copy | undefined
    for (const copy of this.copies.held()) {
      const able = copy.primary !== undefined || (stale && copy.current)
      if (able && covers(copy.state, position) && (!best || copy.state.epoch > best.state.epoch)) best = copy
    }
    return best
  }

  /** The copy here whose piece in transit, or whose election, the request had better wait for. */
  private blocker(position: Position): Copy | undefined {
    const { rpc, routes, self } = this.core
    return this.copies.all().find((copy) => {
      const inTransit = copy.primary?.inTransit
      if (copy.primary) return inTransit !== undefined && covers(inTransit, position)
      if (copy.adrift || !covers(copy.state, position)) return false
      if ((routes.cache.find(position)?.range.epoch ?? 0) > copy.state.epoch) return false
      const leader = copy.peerAt(copy.raft.leaderSeat)
      return leader === undefined || leader === self.peer || rpc.isSuspect(leader)
    })
  }

  private corrections({ range, epoch }: Heading, owner: Copy): Descriptor[] {
    if (range !== owner.id) return [...this.newsOf(range), owner.describe()]
    return epoch === owner.state.epoch ? [] : [owner.describe()]
  }

  private newsOf(id: string | undefined): Descriptor[] {
    const news = id === undefined ? undefined : (this.copies.get(id)?.describe() ?? this.copies.tombstone(id)?.proof)
    return news ? [news] : []
  }
}
