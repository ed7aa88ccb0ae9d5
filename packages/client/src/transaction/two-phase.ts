/**
 * Two-phase commit, coordinated by the client, for what spans ranges or is too large for one log entry.
 *
 * 1. prepare: each part is checked and locked. The first also creates a pending decision record at the
 *    commit's lowest key, its anchor. The other ranges' parts then go at once, and hardly wait for locks. If one meets a
 *    lock, the attempt is aborted, and the next goes in key order.
 * 2. decide: the record turns committed if it still exists. This is the commit point.
 * 3. resolve: the anchor's primary has each part applied and unlocked, and then erases the record (node's
 *    transaction/resolver.ts).
 *
 * Invariant: the decision record alone says how a commit ends. Aborting deletes a pending record, so an abort and a
 * commit cannot both succeed, and a part with no record can only be dropped.
 */
import {
  ABORT,
  abortable,
  aborted,
  type CommitReply,
  type ReadWriteSet,
  clip,
  CONDITION_FAILED,
  DECIDE,
  DONE,
  END,
  type Infer,
  LEVEL_2,
  type Ticket,
  fits,
  GET,
  hasCode,
  ignoreExpected,
  indexFrom,
  KEEP_ALIVE,
  type Key,
  keysOf,
  OUT_OF_TURN,
  packRwSet,
  PREPARE,
  randomId,
  RangewaveError,
  REFUSED,
  REQUEST_MAX,
  sizeOf,
  sleep,
  type Span,
  START,
  type WrittenSpan,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { nextPart } from './parts.js'

type PartRequest = Omit<Infer<typeof PREPARE.input>, keyof Ticket | 'part'>

const LANES_AT_ONCE_MAX = 128

interface CommitOptions {
  /** For a backup, whose spans are locked unchecked: what it does between the two phases. */
  whileHeld?: (id: string) => Promise<void>
  /** For a transaction that can run again: the id under which it takes turns. */
  turn?: string | undefined
}

/**
 * One commit. Preparing in key order means that it waits only for keys above all that it holds, so commits cannot deadlock.
 */
export class TwoPhaseCommit {
  /** A part that was sent beside others did not get its locks. */
  private conflicted = false
  private readonly id: string
  /** Where it may have locks, in about one span for each range. The first starts at the anchor. */
  private readonly parts: Span[] = []
  private readonly reserved: WrittenSpan[] = []
  private readonly ended = new AbortController()

  /** It keeps one slot throughout: a commit that holds locks must not queue behind those that wait for them. */
  constructor(
    private readonly session: Session,
    private readonly writer: Writer,
    private readonly slot: number,
    private readonly newCall: () => Call,
    private readonly inKeyOrder = session.rpc.clusterLevel < LEVEL_2,
  ) {
    this.id = randomId(session.ports.random)
  }

  /** The result is `DONE`, `CONDITION_FAILED`, `OUT_OF_TURN`, or `REFUSED` if the peers gave up on the commit. */
  async run(rwSet: ReadWriteSet, options: CommitOptions): Promise<CommitReply> {
    const reply = await this.attempt(rwSet, options)
    if (!this.conflicted || reply.result !== REFUSED) return reply
    return new TwoPhaseCommit(this.session, this.writer, this.slot, this.newCall, true).run(rwSet, options)
  }

  private async attempt(rwSet: ReadWriteSet, options: CommitOptions): Promise<CommitReply> {
    const { id, parts } = this
    let reply: CommitReply = { result: REFUSED }
    try {
      const prepared = await this.prepare(rwSet, options)
      const anchor = parts[0]?.lo
      if (prepared.result !== DONE || anchor === undefined) return (reply = prepared)
      await options.whileHeld?.(id)
      reply = await this.writer.send(this.slot, DECIDE, anchor, { id, anchor, parts }, this.newCall())
      if (reply.result === DONE && !fits(sizeOf(rwSet.writes), REQUEST_MAX))
        await this.untilApplied(rwSet).catch(ignoreExpected)
      return { ...reply, reserved: { spans: this.reserved } }
    } finally {
      this.ended.abort()
      const released = reply.result === DONE ? undefined : this.abort()
      // A caller that closes its client on a failed condition should leave no locks behind.
      if (released && reply.result === CONDITION_FAILED) await this.atMostUntilDeadline(released)
    }
  }

  private async prepare(rwSet: ReadWriteSet, { whileHeld, turn }: CommitOptions): Promise<CommitReply> {
    const { parts, session } = this
    const request = { barrier: whileHeld !== undefined, turn, whole: sizeOf(keysOf(rwSet)) }
    for (let next; (next = nextPart(rwSet, parts.at(-1)?.hi ?? START, session.tunables));) {
      const reply = await this.preparePart(this.slot, request, next, parts)
      const isAnchor = next.lo === parts[0]?.lo
      // A first part that was turned down has left nothing to abort.
      if (isAnchor && (reply.result === CONDITION_FAILED || reply.result === OUT_OF_TURN)) parts.pop()
      if (reply.reached === undefined) return reply
      if (!isAnchor) continue
      void this.keepAlive(next.lo).catch(ignoreExpected)
      const lanes = this.inKeyOrder || !fits(request.whole, REQUEST_MAX) ? [] : this.lanesOf(rwSet, reply.reached)
      if (lanes.length > 1) return this.prepareAtOnce(lanes, request)
    }
    return { result: DONE }
  }

  /** What is left from a boundary on, cut where ranges were last heard to end. */
  private lanesOf(whole: ReadWriteSet, from: Key): ReadWriteSet[] {
    const lanes: ReadWriteSet[] = []
    for (let next; (next = nextPart(whole, from, this.session.tunables));) {
      from = this.writer.boundaryAfter(next.lo) ?? END
      lanes.push(clip(whole, { lo: next.lo, hi: from }))
    }
    return lanes
  }

  /** It uses only the slots that are free, since a commit that holds locks must not queue. */
  private async prepareAtOnce(lanes: readonly ReadWriteSet[], request: PartRequest): Promise<CommitReply> {
    const covered = lanes.map((): Span[] => [])
    const queue = lanes.entries()
    const refusals: CommitReply[] = []
    const work = async (slot: number): Promise<void> => {
      for (const [index, lane] of queue) {
        const spans = covered[index] ?? []
        for (
          let next;
          refusals.length === 0 && (next = nextPart(lane, spans.at(-1)?.hi ?? START, this.session.tunables));
        ) {
          const reply = await this.preparePart(slot, { ...request, parallel: true }, next, spans).catch(ignoreExpected)
          this.conflicted ||= !reply
          if (reply?.reached === undefined) refusals.push(reply ?? { result: REFUSED })
        }
      }
    }
    await this.writer.withFreeSlots(Math.min(lanes.length, LANES_AT_ONCE_MAX) - 1, (slots) =>
      Promise.all([this.slot, ...slots].map(work)),
    )
    this.parts.push(...covered.flat())
    return refusals.find(({ result }) => result !== REFUSED) ?? refusals[0] ?? { result: DONE }
  }

  /** Adds the part to `spans`. Those of one range share a span, which keeps the decision record small. */
  private async preparePart(
    slot: number,
    request: PartRequest,
    { lo, hi, rwSet }: Span & { rwSet: ReadWriteSet },
    spans: Span[],
  ): Promise<CommitReply> {
    const part = { id: this.id, anchor: this.parts[0]?.lo ?? lo, lo, hi, rwSet: packRwSet(rwSet) }
    const call = { ...this.newCall(), failsFast: request.parallel }
    const last = spans.at(-1)
    const span = last && lo < (this.writer.boundaryAfter(last.lo) ?? lo) ? Object.assign(last, { hi }) : { lo, hi }
    if (span !== last) spans.push(span)
    const reply = await this.writer
      .send(slot, PREPARE, lo, { ...request, part }, call)
      .catch((error: unknown) => this.undecided(error, call))
    if (reply.reached !== undefined) span.hi = reply.reached
    this.reserved.push(...(reply.reserved?.spans ?? []))
    return reply
  }

  /**
   * Applying a very large commit can take longer than the caller's next read would wait, so the commit's own time goes
   * to that. A range applies its parts in key order, and a get waits for the part that holds its key.
   */
  private async untilApplied({ writes }: ReadWriteSet): Promise<void> {
    const call = { ...this.newCall(), inDoubt: undefined }
    for (const { hi } of this.parts) {
      const key = writes[indexFrom(writes, hi) - 1]?.key
      if (key !== undefined) await this.session.router.toKey(GET, { key }, {}, call)
    }
  }

  private async atMostUntilDeadline(work: Promise<void>): Promise<void> {
    const { clock } = this.session.ports
    const { deadlineMs, signal } = this.newCall()
    const done = new AbortController()
    const waited = Promise.race([work, sleep(clock, deadlineMs - clock.now(), done.signal)])
    await abortable(waited, signal).catch(ignoreExpected)
    done.abort()
  }

  /** Whether or not a part was prepared, its commit has not happened. */
  private undecided(error: unknown, { signal }: Call): CommitReply {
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
