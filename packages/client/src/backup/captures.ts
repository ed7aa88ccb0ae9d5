import {
  CAPTURE,
  compareKeys,
  EVERYTHING,
  hasCode,
  ignoreExpected,
  KEEP_CAPTURES,
  type Method,
  RangewaveError,
  READ_CAPTURE,
  sleep,
  type Span,
  unpackPairs,
} from '@rangewave/protocol'
import { tile } from '../query/tiling.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { type BackupBlock, backupBlockOf } from './format.js'

const CAPTURES_AT_ONCE_MAX = 128

/** The rows that peers keep for one backup, until `release`. */
export class Captures {
  private readonly spans: (Span & { holder: string })[] = []
  /** Whether any range may have rows that expire. */
  private withTtl = false
  private readonly released = new AbortController()

  constructor(
    private readonly session: Session,
    private readonly backup: string,
  ) {}

  /** While the barrier is up. Their spans tile the key space. */
  async make(newCall: () => Call): Promise<void> {
    const { session, backup } = this
    void this.keep().catch(ignoreExpected)
    await tile(session, EVERYTHING, CAPTURES_AT_ONCE_MAX, newCall, async ({ lo, hi }) => {
      const { holder, reached, expiring } = await session.router.toKey(
        CAPTURE,
        { key: lo },
        { backup, end: hi },
        newCall(),
      )
      this.spans.push({ lo, hi: reached, holder })
      this.withTtl ||= expiring === true
      return { lo, hi: reached }
    })
  }

  /** In key order. */
  async *read(newCall: () => Call): AsyncGenerator<BackupBlock> {
    const { backup, withTtl } = this
    for (const span of this.spans.toSorted((a, b) => compareKeys(a.lo, b.lo))) {
      for (let page = 0; ; page++) {
        const { rows } = await this.ask(READ_CAPTURE, { ...span, backup, page, withTtl }, newCall()).catch(lost)
        if (rows.length === 0) break
        yield withTtl ? backupBlockOf(unpackPairs(rows), true) : { pairs: rows, format: 1 }
      }
    }
  }

  async release(): Promise<void> {
    this.released.abort()
    await this.tell(false)
  }

  private async keep(): Promise<void> {
    const { ports, tunables } = this.session
    for (let closed = false; !closed;) {
      await sleep(ports.clock, tunables.captureIdleMs / 5, this.released.signal)
      closed = (await this.tell(true)).some((error) => hasCode(error, 'CLOSED'))
    }
  }

  /** Gives the failures. A holder that hears nothing lets go by itself. */
  private async tell(keep: boolean): Promise<unknown[]> {
    const { router, tunables } = this.session
    const holders = [...new Set(this.spans.map(({ holder }) => holder))]
    const told = await Promise.allSettled(
      holders.map((holder) =>
        this.ask(KEEP_CAPTURES, { holder, backup: this.backup, keep }, router.within(tunables.callTimeoutMs)),
      ),
    )
    return told.flatMap((each) => (each.status === 'rejected' ? [each.reason as unknown] : []))
  }

  /** Straight to the holder, or failing that through any peer. */
  private async ask<In extends { holder: string }, Out>(method: Method<In, Out>, input: In, call: Call): Promise<Out> {
    const { rpc, router } = this.session
    const direct =
      rpc.isSuspect(input.holder) || call.signal?.aborted
        ? undefined
        : await rpc.call(input.holder, method, input).catch(ignoreExpected)
    return direct ?? router.toAny(method, input, call)
  }
}

function lost(error: unknown): never {
  if (!hasCode(error, 'REFUSED', 'UNAVAILABLE')) throw error
  throw new RangewaveError('UNAVAILABLE', `the backup broke off (${error.message}); run it again`, { cause: error })
}
