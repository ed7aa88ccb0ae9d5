/**
 * Two-phase commit across ranges, coordinated by the client.
 *
 * 1. prepare: each part is checked and locked, in key order. The first also creates a pending decision record at the
 *    commit's lowest key, its anchor.
 * 2. decide: the record turns committed if it still exists. This is the commit point.
 * 3. resolve: the anchor's primary has each part applied and unlocked, and then erases the record (node's
 *    transaction/resolver.ts).
 *
 * Invariant: the decision record alone says how a commit ends. Aborting deletes a pending record, so an abort and a
 * commit cannot both succeed, and a part with no record can only be dropped.
 */
import {
  ABORT,
  aborted,
  type ReadWriteSet,
  CONDITION_FAILED,
  DECIDE,
  DONE,
  hasCode,
  ignoreExpected,
  KEEP_ALIVE,
  type Key,
  packRwSet,
  PREPARE,
  randomId,
  RangewaveError,
  REFUSED,
  type Result,
  sleep,
  type Span,
  START,
} from '@rangewave/protocol'
import type { Call } from '../rpc/router.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { nextPart } from './parts.js'

/** For a backup, whose spans are locked unchecked: what it does between the two phases. */
type WhileHeld = (id: string) => Promise<void>

/**
 * One attempt at a commit. Preparing in key order means that a commit waits only for keys above all that it holds, so
 * commits cannot deadlock.
 */
export class TwoPhaseCommit {
  private readonly id: string
  /** Where it may have locks. The first starts at the anchor. */
  private readonly parts: Span[] = []
  private readonly ended = new AbortController()

  /** It keeps one slot throughout: a commit that holds locks must not queue behind those that wait for them. */
  constructor(
    private readonly session: Session,
    private readonly writer: Writer,
    private readonly slot: number,
    private readonly newCall: () => Call,
  ) {
    this.id = randomId(session.ports.random)
  }

  /** Gives `DONE`, `CONDITION_FAILED`, or `REFUSED` if the peers gave up on it, and nothing happened. */
  async run(rwSet: ReadWriteSet, whileHeld?: WhileHeld): Promise<Result> {
    const { id, parts } = this
    let result: Result = REFUSED
    try {
      const prepared = await this.prepare(rwSet, whileHeld !== undefined)
      const anchor = parts[0]?.lo
      if (prepared !== DONE || anchor === undefined) return (result = prepared)
      await whileHeld?.(id)
      const call = this.newCall()
      checkTimeLeft(this.session, call)
      return (result = (await this.writer.send(this.slot, DECIDE, anchor, { id, anchor, parts }, call)).result)
    } finally {
      this.ended.abort()
      const released = result === DONE ? undefined : this.abort()
      // A caller that closes its client on a failed condition should leave no locks behind.
      if (result === CONDITION_FAILED) await released
    }
  }

  private async prepare(whole: ReadWriteSet, barrier: boolean): Promise<Result> {
    const { id, parts, session } = this
    for (let next; (next = nextPart(whole, parts.at(-1)?.hi ?? START, session.tunables.pieceBytesMax));) {
      const span = { lo: next.lo, hi: next.hi }
      const anchor = parts[0]?.lo ?? span.lo
      const part = { id, anchor, ...span, rwSet: packRwSet(next.rwSet) }
      const call = this.newCall()
      parts.push(span)
      const { result, reached } = await this.writer
        .send(this.slot, PREPARE, span.lo, { part, barrier }, call)
        .catch((error: unknown) => this.undecided(error, call))
      if (reached === undefined) return result
      span.hi = reached
      if (parts.length === 1) void this.keepAlive(anchor).catch(ignoreExpected)
    }
    return DONE
  }

  /** Whether or not a part was prepared, its commit has not happened. */
  private undecided(error: unknown, { signal }: Call): { result: Result; reached?: undefined } {
    if (!hasCode(error, 'OUTCOME_UNKNOWN')) throw error
    if (signal?.aborted) throw aborted(signal)
    // With no cause, the range has only forgotten the ticket.
    if (!(error.cause instanceof RangewaveError)) return { result: REFUSED }
    throw new RangewaveError('UNAVAILABLE', `nothing was changed: ${error.cause.message}`, { cause: error.cause })
  }

  private async keepAlive(anchor: Key): Promise<void> {
    const { router, ports, tunables } = this.session
    for (;;) {
      await sleep(ports.clock, tunables.commitSilenceMs / 5, this.ended.signal)
      const call = router.within(tunables.commitSilenceMs / 2, this.ended.signal)
      void router.toKey(KEEP_ALIVE, { key: anchor }, { id: this.id }, call).catch(ignoreExpected)
    }
  }

  /** Only frees the keys sooner than the peers would. It cannot undo a decision that got through. */
  private async abort(): Promise<void> {
    const { id, parts } = this
    const { router, tunables } = this.session
    const key = parts[0]?.lo
    if (key === undefined) return
    await router.toKey(ABORT, { key }, { id, parts }, router.within(tunables.callTimeoutMs)).catch(ignoreExpected)
  }
}

/** A request sent with no time left would only turn a sure failure into an unknown outcome. */
export function checkTimeLeft({ ports }: Session, { deadlineMs }: Call): void {
  if (ports.clock.now() < deadlineMs) return
  throw new RangewaveError('UNAVAILABLE', 'time ran out before the commit, so nothing was changed; raise the timeout')
}
