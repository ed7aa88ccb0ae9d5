import { invariant, isEmpty, type Key, LOCATE, minKey, type Span } from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** Handles a prefix of `span`, and gives the span that it covered. */
export type SpanHandler = (span: Span, resumed: boolean) => Promise<Span>

/** Where the range that owns a span's first key ends, or ended when it was last heard of. A lookup brings later routes too. */
async function rangeEnd({ routes, router }: Session, { lo, hi }: Span, newCall: () => Call): Promise<Key> {
  const known = routes.cache.find({ key: lo })
  if (known) return known.hi
  const owner = await router.toKey(LOCATE, { key: lo }, { end: hi }, newCall())
  for (const range of owner.following?.ranges ?? []) routes.learn(range)
  return owner.hi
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
        const leaveFrom = (end: Key): void => {
          advance({ lo: end, hi })
          hi = end
        }
        // The keys from the next known route on need not wait for a lookup.
        const [next] = session.routes.cache.within({ lo, hi }, 1)
        if (next && next.lo > lo) leaveFrom(next.lo)
        leaveFrom(minKey(hi, await rangeEnd(session, { lo, hi }, newCall)))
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
