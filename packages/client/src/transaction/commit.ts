import {
  checkClaim,
  type Claim,
  COMMIT,
  CONDITION_FAILED,
  hullOf,
  packClaim,
  REFUSED,
  type Result,
  SPANS_RANGES,
} from '@rangewave/protocol'
import type { Call } from '../rpc/router.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { checkTimeLeft, TwoPhaseCommit } from './two-phase.js'

/** Applies all of a claim's writes, or gives false, and changes nothing, if what it expects does not hold. */
export async function commitClaim(session: Session, writer: Writer, claim: Claim, call: Call): Promise<boolean> {
  checkClaim(claim)
  const hull = hullOf(claim)
  if (!hull) return true
  return writer.withSlot(call, async (slot) => {
    checkTimeLeft(session, call)
    let result: Result = SPANS_RANGES
    if (hull.hi <= (session.routes.cache.find({ key: hull.lo })?.hi ?? hull.hi)) {
      result = (await writer.send(slot, COMMIT, hull.lo, { claim: packClaim(claim) }, call)).result
    }
    while (result === SPANS_RANGES || result === REFUSED) {
      checkTimeLeft(session, call)
      result = await new TwoPhaseCommit(session, writer, slot, () => call).run(claim)
    }
    return result !== CONDITION_FAILED
  })
}
