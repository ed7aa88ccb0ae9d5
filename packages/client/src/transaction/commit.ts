import {
  checkRwSet,
  type ReadWriteSet,
  COMMIT,
  CONDITION_FAILED,
  boundingSpanOf,
  packRwSet,
  REFUSED,
  type Result,
  SPANS_RANGES,
} from '@rangewave/protocol'
import type { Call } from '../rpc/router.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { checkTimeLeft, TwoPhaseCommit } from './two-phase.js'

/** Applies all of a read-write set's writes, or gives false, and changes nothing, if what it expects does not hold. */
export async function commitRwSet(session: Session, writer: Writer, rwSet: ReadWriteSet, call: Call): Promise<boolean> {
  checkRwSet(rwSet)
  const boundingSpan = boundingSpanOf(rwSet)
  if (!boundingSpan) return true
  return writer.withSlot(call, async (slot) => {
    checkTimeLeft(session, call)
    let result: Result = SPANS_RANGES
    if (boundingSpan.hi <= (session.routes.cache.find({ key: boundingSpan.lo })?.hi ?? boundingSpan.hi)) {
      result = (await writer.send(slot, COMMIT, boundingSpan.lo, { rwSet: packRwSet(rwSet) }, call)).result
    }
    while (result === SPANS_RANGES || result === REFUSED) {
      checkTimeLeft(session, call)
      result = await new TwoPhaseCommit(session, writer, slot, () => call).run(rwSet)
    }
    return result !== CONDITION_FAILED
  })
}
