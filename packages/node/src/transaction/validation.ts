import {
  ABSENT,
  checkRwSet,
  clip,
  firstUnmet,
  livenessOf,
  contains,
  lockSpansOf,
  hasPhantom,
  boundingSpanOf,
  intersect,
  merged,
  spanOfKey,
  unpackRwSet,
  VALIDATE,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { Limiter } from '../rpc/limiter.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { malformed } from '../serving/requests.js'
import { lockQueueOf } from '../serving/lock-queue.js'
import { checkAddress } from './commits.js'

const CURSORS_OPEN_MAX = 2000

/** Checks what a read-only transaction has read. Nothing is logged or locked, so a read-only token may ask. */
export function serveValidation(context: PeerContext, dispatcher: Dispatcher): void {
  const cursors = new Limiter(CURSORS_OPEN_MAX, 'scans')

  dispatcher.onChange(VALIDATE, async (primary, { rwSet: packed, since }, to) => {
    const { id, raft, range } = primary.replica
    const whole = unpackRwSet(packed)
    checkRwSet(whole)
    const boundingSpan = boundingSpanOf(whole)
    if (!boundingSpan || whole.writes.length > 0) throw malformed('what is validated has reads and no writes')
    checkAddress(to, boundingSpan.lo)
    await primary.readIndex()

    // With a write still prepared among its keys, the rows might show a later commit and not that earlier one.
    return lockQueueOf(context, primary).run({ lockSpans: lockSpansOf(whole) }, to, async () => {
      if (primary.signal.aborted || !contains(range.state, to.key)) return undefined
      const span = intersect(range.state, boundingSpan)
      const rwSet = clip(whole, span)
      const mark = { range: id, term: raft.term, deletions: range.deletions.count, clockMs: range.state.clockMs }
      const gaps = merged([...rwSet.spans, ...rwSet.reads.filter((read) => read.ifVersion === ABSENT).map(spanOfKey)])
      const steady =
        !since ||
        gaps.length === 0 ||
        (since.range === mark.range &&
          since.term === mark.term &&
          range.deletions.untouchedSince(gaps, since.deletions))
      // A row that came and expired since the mark is no deletion until it is reaped, so it must not be hidden.
      const isLive = livenessOf(range, since && (since.clockMs ?? -Infinity))
      if (!steady || firstUnmet(range.rows, rwSet.reads, isLive)) return { valid: false, reached: span.hi, mark }
      const phantom = await cursors.run(() => hasPhantom(range.rows, rwSet, isLive), rwSet.spans.length)
      return { valid: !phantom, reached: span.hi, mark }
    })
  })
}
