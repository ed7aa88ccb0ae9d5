import {
  BATCH_MAX,
  boundingSpanOf,
  checkRwSet,
  COMMIT,
  type CommitReply,
  CONDITION_FAILED,
  type Key,
  keysOf,
  OUT_OF_TURN,
  packRwSet,
  type ReadWriteSet,
  REFUSED,
  sizeOf,
  SPANS_RANGES,
  START,
  type WrittenSpan,
} from '@rangewave/protocol'
import { type Call, extendedFor } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { nextPart } from './parts.js'
import { TwoPhaseCommit } from './two-phase.js'

export interface CommitOutcome {
  /** If false, nothing was changed. */
  committed: boolean
  /** The key on which a transaction that lost should take a turn. */
  contended?: Key | undefined
  /** It gave way to a transaction that has the turn on that key. */
  outOfTurn?: boolean
  /** A key whose condition failed, if the peers say. */
  unmet?: Key | undefined
  /** The versions of what was written. Peers of the first release give them only for one range. */
  written?: readonly WrittenSpan[]
}

/**
 * Applies all of a read-write set's writes, unless what it expects does not hold. With `turn`, it also gives way to a
 * transaction that has the turn on one of its keys. One part in one range is one request; all else takes two phases.
 */
export async function commitRwSet(
  session: Session,
  writer: Writer,
  rwSet: ReadWriteSet,
  baseCall: Call,
  turn?: string,
): Promise<CommitOutcome> {
  checkRwSet(rwSet, BATCH_MAX)
  session.scope?.checkKeys(keysOf(rwSet))
  const span = boundingSpanOf(rwSet)
  if (!span) return { committed: true }
  const call = extendedFor(sizeOf(keysOf(rwSet)), baseCall)
  const onePart = nextPart(rwSet, START, session.tunables)?.hi === span.hi
  return writer.withSlot(call, async (slot) => {
    let reply: CommitReply = { result: SPANS_RANGES }
    if (onePart && span.hi <= (writer.boundaryAfter(span.lo) ?? span.hi)) {
      reply = await writer.send(slot, COMMIT, span.lo, { rwSet: packRwSet(rwSet), turn }, call)
    }
    while (reply.result === SPANS_RANGES || reply.result === REFUSED) {
      reply = await new TwoPhaseCommit(session, writer, slot, () => call).run(rwSet, { turn })
    }
    const { result, contended, unmet, reserved } = reply
    const outOfTurn = result === OUT_OF_TURN
    const written = reserved?.spans ?? (result > 0 ? [{ ...span, version: result }] : [])
    return { committed: result !== CONDITION_FAILED && !outOfTurn, contended, outOfTurn, unmet, written }
  })
}
