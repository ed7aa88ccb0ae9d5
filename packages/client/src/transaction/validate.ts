import {
  ABSENT,
  type ReadWriteSet,
  clip,
  boundingSpanOf,
  invariant,
  type DeletionMark,
  packRwSet,
  START,
  VALIDATE,
} from '@rangewave/protocol'
import { type Call, checkTimeLeft } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { nextPart } from './parts.js'

/**
 * Whether all that a read-write set has read was true at one moment, found without locks or logging.
 *
 * A row whose version is still the same has not changed since it was read, so one pass shows that all rows held
 * together when the last was read. A key that is absent again may have been present meanwhile. So if there are such
 * keys, or spans, a second pass shows that nothing changed on either side of the moment at which the first pass ended.
 */
export async function validateReads(session: Session, whole: ReadWriteSet, call: Call): Promise<boolean> {
  if (whole.reads.length <= 1 && whole.spans.length === 0) return true
  checkTimeLeft(session, call)
  const { router, tunables } = session
  const checked: { rwSet: ReadWriteSet; mark: DeletionMark }[] = []
  for (let from = START, part; (part = nextPart(whole, from, tunables));) {
    const { valid, reached, mark } = await router.toKey(
      VALIDATE,
      { key: part.lo },
      { rwSet: packRwSet(part.rwSet) },
      call,
    )
    if (!valid) return false
    checked.push({ rwSet: clip(part.rwSet, { lo: from, hi: reached }), mark })
    from = reached
  }
  if (whole.spans.length === 0 && whole.reads.every(({ ifVersion }) => ifVersion !== ABSENT)) return true
  for (const { rwSet, mark } of checked.slice(0, -1)) {
    const boundingSpan = boundingSpanOf(rwSet)
    invariant(boundingSpan, 'a part that was checked is not empty')
    const { valid, reached } = await router.toKey(
      VALIDATE,
      { key: boundingSpan.lo },
      { rwSet: packRwSet(rwSet), since: mark },
      call,
    )
    if (!valid || reached < boundingSpan.hi) return false
  }
  return true
}
