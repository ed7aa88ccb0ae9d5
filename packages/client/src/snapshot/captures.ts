import {
  abortable,
  abortWith,
  type CapturedSpan,
  ignoreExpected,
  intersect,
  KEEP_CAPTURES,
  type Method,
  overlaps,
  sleep,
  type Span,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** The rows that peers keep for one backup or snapshot, until `release`. */
export class Captures {
  private readonly released = new AbortController()

  /** `spans` are in key order once all are there, and tile what was captured. */
  constructor(
    private readonly session: Session,
    private readonly keepMethod: typeof KEEP_CAPTURES,
    readonly backup: string,
    readonly spans: CapturedSpan[] = [],
  ) {
    void this.keep().catch(ignoreExpected)
  }

  /** The captures' shares of a span, in key order. */
  within(span: Span): CapturedSpan[] {
    return this.spans.flatMap((each) => (overlaps(each, span) ? { ...each, ...intersect(each, span) } : []))
  }

  /** Leaves it to someone else to keep them. */
  handOver(): { backup: string; spans: CapturedSpan[] } {
    this.released.abort()
    return { backup: this.backup, spans: this.spans }
  }

  async release(): Promise<void> {
    this.released.abort()
    await this.tell(false)
  }

  /** Straight to the holder, or failing that through any peer. */
  async ask<In extends { holder: string; backup: string }, Out>(
    method: Method<In, Out>,
    body: Omit<NoInfer<In>, 'backup'>,
    call: Call,
  ): Promise<Out> {
    const { rpc, router, ports, tunables } = this.session
    const input = { ...body, backup: this.backup } as In
    const timeoutMs = Math.min(tunables.callTimeoutMs, Math.max(1, call.deadlineMs - ports.clock.now()))
    const direct = rpc.isSuspect(input.holder)
      ? undefined
      : await abortable(rpc.call(input.holder, method, input, timeoutMs), call.signal).catch(ignoreExpected)
    return direct ?? router.toAny(method, input, call)
  }

  private async keep(): Promise<void> {
    const { ports, tunables, rpc } = this.session
    const cancel = abortWith(rpc.closed, this.released)
    try {
      for (;;) {
        await sleep(ports.clock, tunables.captureIdleMs / 5, this.released.signal)
        await this.tell(true)
      }
    } finally {
      cancel()
    }
  }

  /** A holder that hears nothing lets go by itself. */
  private async tell(keep: boolean): Promise<void> {
    const { router, tunables } = this.session
    const holders = [...new Set(this.spans.map(({ holder }) => holder))]
    await Promise.allSettled(
      holders.map((holder) => this.ask(this.keepMethod, { holder, keep }, router.within(tunables.callTimeoutMs))),
    )
  }
}
