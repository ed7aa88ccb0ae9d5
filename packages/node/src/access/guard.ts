/**
 * Holds a scoped token to what it allows. The peer that a client talks to judges each request before it serves or forwards it,
 * and each reply before it goes back. HTTP requests come this way too.
 *
 * Invariant: no request of a token with prefixes passes without a rule for its method (rules.ts).
 */
import {
  abortable,
  type Cancel,
  type Channel,
  type Failure,
  type Grant,
  type Method,
  onAbort,
  outOfScope,
  type Request,
  scopeOf,
  withoutRival,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { ChannelGuard, HandlerReply, Serve } from '../rpc/server.js'
import type { Catalogs } from './catalogs.js'
import { Confinement } from './confinement.js'
import { RULES } from './rules.js'
import type { Standing } from './standing.js'

/** How often a channel's token is checked, so that its long polls end with it. */
const CHECK_MS = 500

/** The channel of a token that has ended stays open this long, so that its client is told why. */
const GRACE_MS = 3000

export class Guard implements ChannelGuard {
  private readonly confinement: Confinement | undefined
  private readonly ended = new AbortController()
  private cancelTimer: Cancel | undefined
  private readonly cancelStop: Cancel

  constructor(
    private readonly context: PeerContext,
    private readonly standing: Standing,
    catalogs: Catalogs,
    private readonly channel: Channel,
    private readonly grant: Grant,
  ) {
    const scope = scopeOf(grant.prefixes)
    this.confinement = scope && new Confinement(grant, scope, catalogs)
    this.cancelStop = onAbort(context.tasks.signal, () => channel.close('the peer is stopping'))
    this.watch()
  }

  /** Unless the rule must first read the catalog, `serve` is called in the same tick, so requests keep their order. */
  async pass(method: Method<unknown, unknown>, request: Request, serve: Serve): Promise<HandlerReply> {
    const { standing, grant, confinement } = this
    standing.check(grant)
    const answer = confinement ? confine(confinement, method, request, serve) : Promise.resolve(serve(request))
    // A write that is under way may yet take effect, so it gets its true result.
    if (method.role !== 'read' && !method.isLongPoll) return answer
    try {
      return await abortable(answer, this.ended.signal)
    } finally {
      standing.check(grant)
    }
  }

  stop(): void {
    this.cancelTimer?.()
    this.cancelStop()
  }

  private watch(): void {
    const { clock } = this.context.ports
    const ending = this.standing.endingOf(this.grant)
    if (ending) this.ended.abort()
    this.cancelTimer = ending
      ? clock.after(GRACE_MS, () => this.channel.close(ending.message))
      : clock.after(CHECK_MS, () => this.watch())
  }
}

async function confine(
  confinement: Confinement,
  method: Method<unknown, unknown>,
  request: Request,
  serve: Serve,
): Promise<HandlerReply> {
  const rule = RULES.get(method.name)
  if (!rule) throw outOfScope(`the whole store, as ${method.name} needs; use one with no prefix`)
  const input = method.input.decode(request.body)
  const { key, below } = request.routing ?? {}
  const admitting = rule.request(input, confinement, key === undefined ? undefined : { key, below })
  if (admitting) await admitting
  const reply = await serve({ ...request, body: method.input.encode(input) })
  const routeUpdates = confinement.routesOf(reply.routeUpdates)
  if (reply.failure) return { ...reply, failure: discreet(reply.failure), routeUpdates }
  if (!rule.reply) return { ...reply, routeUpdates }
  const output = rule.reply(method.output.decode(reply.body), confinement, input)
  return { ...reply, body: method.output.encode(output), routeUpdates }
}

/** A unique index may cover more rows than the token does. */
function discreet({ code, message }: Failure): Failure {
  return { code, message: withoutRival(message) }
}
