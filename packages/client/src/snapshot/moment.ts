import {
  type Aggregate,
  AGGREGATE_CAPTURED,
  type Cancel,
  END,
  GET_CAPTURED,
  hasCode,
  indexFrom,
  inParallel,
  invariant,
  isEmpty,
  KEEP_SNAPSHOT,
  type Key,
  keyAfter,
  type Method,
  onAbort,
  OPEN_SNAPSHOT,
  RangewaveError,
  SCAN_CAPTURED,
  type Span,
  START,
  Totals,
} from '@rangewave/protocol'
import { pageOf, type PageReader } from '../query/scan.js'
import { type Call, checkUpgraded, closedError } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { Captures } from './captures.js'

const KEYS_PER_REQUEST_MAX = 1024
const REQUESTS_AT_ONCE_MAX = 16

type Row = Uint8Array | undefined

/** A span as it was at one moment, read from its captures. */
export class Moment {
  /** A holder has lost its capture, or cannot be reached. */
  isLost = false
  private readonly cancelExpiry: Cancel
  private ending: { error: RangewaveError; done: Promise<void> } | undefined

  private constructor(
    session: Session,
    readonly span: Span,
    private readonly captures: Captures,
    lifeMs: number,
  ) {
    const expired = new RangewaveError('CLOSED', `the snapshot has outlived its ttl of ${lifeMs} ms`)
    const cancels = [
      session.ports.clock.after(lifeMs, () => void this.close(expired)),
      onAbort(session.rpc.closed, () => void this.close(closedError())),
    ]
    this.cancelExpiry = () => cancels.forEach((cancel) => cancel())
  }

  static async open(session: Session, span: Span, lifeMs: number, call: Call): Promise<Moment> {
    checkUpgraded(session, 'a snapshot')
    const patient = { ...call, attemptMs: 4 * session.tunables.callTimeoutMs }
    const { backup, spans } = isEmpty(span)
      ? { backup: '', spans: [] }
      : await session.router.toAny(OPEN_SNAPSHOT, { ...span, lifeMs }, patient)
    return new Moment(session, span, new Captures(session, KEEP_SNAPSHOT, backup, spans), lifeMs)
  }

  /** The keys lie in its span. */
  async getMany(keys: readonly Key[], newCall: () => Call): Promise<Row[]> {
    this.checkOpen()
    const sorted = [...new Set(keys)].sort().map((key) => ({ key }))
    const rows = new Map<Key, Row>()
    const whole = { lo: sorted[0]?.key ?? END, hi: keyAfter(sorted.at(-1)?.key ?? START) }
    await inParallel(this.captures.within(whole), REQUESTS_AT_ONCE_MAX, async (span) => {
      for (let at = indexFrom(sorted, span.lo), end = indexFrom(sorted, span.hi); at < end;) {
        const some = sorted.slice(at, Math.min(end, at + KEYS_PER_REQUEST_MAX)).map(({ key }) => key)
        const reply = await this.ask(GET_CAPTURED, { ...span, keys: some }, newCall())
        reply.rows.forEach((row, index) => rows.set(some[index] ?? START, row.length > 0 ? row : undefined))
        at += reply.rows.length
      }
    })
    return keys.map((key) => rows.get(key))
  }

  /** For `scanPages`. */
  pageReader(newCall: () => Call): PageReader {
    return async ({ span, reverse, limit, keysOnly }) => {
      const first = this.captures.within(span).at(reverse ? -1 : 0)
      invariant(first, 'captures tile the span of a snapshot')
      return pageOf(await this.ask(SCAN_CAPTURED, { ...first, reverse, limit, keysOnly }, newCall()), span, reverse)
    }
  }

  /** With no field, every row counts as skipped. */
  async aggregate(span: Span, field: string | undefined, newCall: () => Call): Promise<Aggregate> {
    this.checkOpen()
    const totals = new Totals()
    await inParallel(this.captures.within(span), REQUESTS_AT_ONCE_MAX, async (rest) => {
      while (!isEmpty(rest)) {
        const { hi, subtotals } = await this.ask(AGGREGATE_CAPTURED, { ...rest, field }, newCall())
        totals.merge(subtotals)
        rest.lo = hi
      }
    })
    return totals.result()
  }

  close(error = new RangewaveError('CLOSED', 'the snapshot is closed')): Promise<void> {
    this.cancelExpiry()
    return (this.ending ??= { error, done: this.captures.release() }).done
  }

  checkOpen(): void {
    if (this.ending) throw new RangewaveError('CLOSED', this.ending.error.message)
  }

  private async ask<In extends { holder: string; backup: string }, Out>(
    method: Method<In, Out>,
    input: Omit<NoInfer<In>, 'backup'>,
    call: Call,
  ): Promise<Out> {
    this.checkOpen()
    try {
      return await this.captures.ask(method, input, call)
    } catch (error) {
      this.checkOpen()
      if (!hasCode(error, 'REFUSED', 'UNAVAILABLE')) throw error
      this.isLost = true
      throw new RangewaveError('UNAVAILABLE', `the snapshot is lost (${error.message}); take another`, { cause: error })
    }
  }
}
