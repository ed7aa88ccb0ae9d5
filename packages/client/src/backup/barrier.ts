/**
 * Captures a span at one moment.
 *
 * 1. A two-phase commit takes a read lock on every key of it: the barrier. It waits out the writes that are prepared, so no
 *    capture holds half of a commit.
 * 2. Each primary makes a capture, which is a view of its rows.
 * 3. The commit is decided, which lifts the barrier.
 *
 * Invariant: the decision succeeds only if no lock was given up, so no write came between any two captures.
 */
import {
  backoffMs,
  CAPTURE,
  compareKeys,
  DONE,
  END,
  hasCode,
  KEEP_CAPTURES,
  KEY_BYTES_MAX,
  messageOf,
  minKey,
  RangewaveError,
  sleep,
  type Span,
  type Tunables,
} from '@rangewave/protocol'
import { fetchPage } from '../query/scan.js'
import { tile } from '../query/tiling.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { TwoPhaseCommit } from '../transaction/two-phase.js'
import type { Writer } from '../write/writer.js'
import { Captures } from '../snapshot/captures.js'

const CAPTURES_AT_ONCE_MAX = 128

/** A step of a barrier waits for one first attempt, and half of one more for each failure in a row, up to this many. */
const STEP_IN_CALLS_MAX = 4

/** How long the steps of a barrier wait. On slow disks, or on long links with cold routes, the first wait is never enough. */
export class Patience {
  failures = 0

  stepMs({ callTimeoutMs }: Pick<Tunables, 'callTimeoutMs'>): number {
    return Math.min(1 + this.failures / 2, STEP_IN_CALLS_MAX) * callTimeoutMs
  }
}

export interface Captured {
  captures: Captures
  /** Whether any range may have rows that expire. */
  mayExpire: boolean
}

/** With `lifeMs`, the captures last no longer than that. A caller that soon gives up, and calls again, keeps `patience`. */
export async function captureSpan(
  session: Session,
  writer: Writer,
  { lo: from, hi: end, lifeMs }: Span & { lifeMs?: number },
  newCall: () => Call,
  patience = new Patience(),
): Promise<Captured> {
  const { router, tunables, ports } = session
  const { deadlineMs, signal } = newCall()
  // A longer boundary could be no commit's anchor.
  const span = { lo: from.slice(0, KEY_BYTES_MAX), hi: end }
  // While the barrier waits for one range, it holds up writes in others. So it soon gives up, and starts over.
  const briefCall = (): Call => router.within(patience.stepMs(tunables), signal)

  async function make(made: Captured): Promise<void> {
    const { backup, spans } = made.captures
    await tile(session, span, CAPTURES_AT_ONCE_MAX, briefCall, async ({ lo, hi }) => {
      const { holder, reached, expiring } = await router.toKey(
        CAPTURE,
        { key: lo },
        { backup, end: hi, lifeMs },
        briefCall(),
      )
      spans.push({ lo, hi: reached, holder })
      made.mayExpire ||= expiring === true
      return { lo, hi: reached }
    })
    spans.sort((a, b) => compareKeys(a.lo, b.lo))
  }

  for (let failures = 0; ; failures++) {
    // This holds up nobody, and ends only once every range answers and no dead client's commit is left.
    await tile(session, span, CAPTURES_AT_ONCE_MAX, newCall, async (some) => {
      await fetchPage(router, { span: some, reverse: false, limit: 1, keysOnly: true }, newCall())
      return { lo: some.lo, hi: minKey(some.hi, writer.boundaryAfter(some.lo) ?? END) }
    })
    let made: Captured | undefined
    let cause = 'the barrier lifted too early'
    try {
      const whileHeld = (id: string): Promise<void> =>
        make((made = { captures: new Captures(session, KEEP_CAPTURES, id), mayExpire: false }))
      const { result } = await writer.withSlot(newCall(), (slot) =>
        new TwoPhaseCommit(session, writer, slot, briefCall).run(
          { writes: [], reads: [], spans: [span] },
          { whileHeld },
        ),
      )
      if (result === DONE && made) {
        patience.failures = 0
        return made
      }
    } catch (error) {
      // The scan was allowed, so it is the barrier that the token is too weak for.
      if (!made && hasCode(error, 'UNAUTHORIZED')) {
        throw new RangewaveError('UNAUTHORIZED', 'backup needs a read-write token', { cause: error })
      }
      cause = messageOf(error)
      if (!hasCode(error, 'UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED', 'REFUSED')) {
        await made?.captures.release()
        throw error
      }
    }
    await made?.captures.release()
    patience.failures++
    const pauseMs = backoffMs(ports.random, failures, tunables.maintenanceMs, 2 * tunables.callTimeoutMs)
    if (ports.clock.now() + pauseMs >= deadlineMs)
      throw new RangewaveError('UNAVAILABLE', `the ${lifeMs ? 'snapshot' : 'backup'} could not begin: ${cause}`)
    await sleep(ports.clock, pauseMs, signal)
  }
}
