import { invariant, isEmpty, type Key, LOCATE, minKey, type Span } from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** Handles a prefix of `span`, and gives the span that it covered. */
export type SpanHandler = (span: Span, resumed: boolean) => Promise<Span>

/** Where the range that owns `key` ends, or ended when it was last heard of. */
async function rangeEnd({ routes, router }: Session, key: Key, newCall: () => Call): Promise<Key> {
  return (routes.cache.find({ key }) ?? (await router.toKey(LOCATE, { key }, {}, newCall()))).hi
}

/**
 * Covers `whole` with visits whose intervals tile it, in up to `widthMax` ranges at a time.
 * Every key is at all times in exactly one span that is waiting, being visited or covered. Routes only say where to cut,
 * so a stale one costs time and never a key. After a failure it starts no more, and waits for the visits under way.
 */
export function tile(
  session: Session,
  whole: Span,
  widthMax: number,
  newCall: () => Call,
  handle: SpanHandler,
): Promise<void> {
  const waiting: Span[] = []
  const failures: Error[] = []
  let running = 0

  return new Promise((resolve, reject) => {
    async function cover({ lo, hi }: Span): Promise<void> {
      for (let resumed = false; lo < hi && failures.length === 0;) {
        const end = minKey(hi, await rangeEnd(session, lo, newCall))
        advance({ lo: end, hi })
        hi = end
        const covered = await handle({ lo, hi }, resumed)
        invariant(covered.lo === lo && covered.hi > lo && covered.hi <= hi, 'partial results tile their query')
        lo = covered.hi
        resumed = (session.routes.cache.find({ key: lo })?.lo ?? lo) < lo
      }
    }

    function advance(more?: Span): void {
      if (more && !isEmpty(more)) waiting.push(more)
      for (let span; running < widthMax && failures.length === 0 && (span = waiting.pop());) {
        running++
        void cover(span)
          .catch((error: Error) => failures.push(error))
          .then(() => {
            running--
            advance()
          })
      }
      if (running > 0) return
      if (failures[0]) reject(failures[0])
      else resolve()
    }

    advance(whole)
  })
}
