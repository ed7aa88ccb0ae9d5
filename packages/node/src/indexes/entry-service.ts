import {
  allows,
  contains,
  EDIT_ENTRIES,
  entrySpan,
  FIND_ENTRIES,
  intersect,
  isActive,
  isEmpty,
  keyAfter,
  LAST_STAMP,
  MOVED,
  packPairs,
  type Pair,
  PURGE_ENTRIES,
  RangewaveError,
  reachedBy,
  readSome,
  SCAN_ENTRIES,
  schema,
  type Span,
  unpackKeys,
  withoutStamp,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { Limiter } from '../rpc/limiter.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { keyItself, keyOfPair, malformed, spanAhead } from '../serving/requests.js'

const PAGES_IN_FLIGHT_MAX = 128
const PURGED_PER_COMMAND_MAX = 2000

const FOUND_PER_SPAN_MAX = 32
const CURSORS_AT_ONCE_MAX = 32

/** What the owners of index entries do. */
export function serveEntries(context: PeerContext, dispatcher: Dispatcher): void {
  const { tunables, cluster } = context
  const pages = new Limiter(PAGES_IN_FLIGHT_MAX, 'queries')

  dispatcher.onChange(EDIT_ENTRIES, async (primary, { stamp, edits }) => {
    const count = await primary.submit({ type: 'editEntries', stamp, edits })
    if (count === MOVED) return undefined
    primary.replica.load.record(unpackKeys(edits).slice(0, count), keyItself)
    return { count }
  })

  dispatcher.onRead(SCAN_ENTRIES, (replica, { id, end, limit }, from) => {
    const { state, entries } = replica.range
    const [asked, whole, reverse] = [spanAhead({ end }, from), entrySpan(id), from.below === true]
    if (limit < 1 || isEmpty(asked) || asked.lo < whole.lo || asked.hi > whole.hi)
      throw malformed('a query has room for an entry of its index')
    // A recovery may have lost entries, or brought back rows that have none.
    if ((state.catalog?.generation ?? 0) !== cluster.generation || !allows(state.catalog, id, isActive))
      throw new RangewaveError('REFUSED', 'the index has been dropped, or is being built again')
    const span = intersect(state, asked)
    return pages.run(async () => {
      const { pairs, last } = await readSome(entries.scan(span, reverse), limit, tunables.pageBytesMax)
      replica.load.record(pairs, keyOfPair)
      return { rows: packPairs(pairs.map(withoutStamp)), reached: reachedBy(last, span, reverse) }
    })
  })

  dispatcher.onRead(FIND_ENTRIES, async ({ range: { state, entries } }, { spans }) => {
    const inside = spans.map((span) => intersect(span, state)).filter((span) => !isEmpty(span))
    const isOneKey = ({ lo, hi }: Span): boolean => hi === keyAfter(lo)
    const some = inside.every(isOneKey) ? inside : inside.slice(0, CURSORS_AT_ONCE_MAX)
    let reached = inside[some.length]?.lo ?? state.hi
    const find = (span: Span): ReturnType<typeof readSome> => {
      if (!isOneKey(span)) return readSome(entries.scan(span, false), FOUND_PER_SPAN_MAX, Infinity)
      const entry = entries.get(span.lo)
      return Promise.resolve({ pairs: entry ? [[span.lo, entry]] : [], last: undefined })
    }
    const found: Pair[] = []
    for (const { pairs, last } of await Promise.all(some.map(find))) {
      found.push(...pairs)
      if (last === undefined) continue
      reached = keyAfter(last)
      break
    }
    return { rows: packPairs(found.map(withoutStamp)), reached }
  })

  dispatcher.onChange(PURGE_ENTRIES, async (primary, { end }, { key }) => {
    await primary.readIndex()
    const { state, entries } = primary.replica.range
    if (!contains(state, key)) return undefined
    const span = intersect(state, { lo: key, hi: end })
    const { pairs, last } = await readSome(entries.scan(span, false), PURGED_PER_COMMAND_MAX, tunables.pageBytesMax)
    const edits = packPairs(pairs.map(([entryKey]) => [entryKey, schema.NO_BYTES]))
    const count = pairs.length > 0 ? await primary.submit({ type: 'editEntries', stamp: LAST_STAMP, edits }) : 0
    return count === MOVED ? undefined : { reached: pairs[count]?.[0] ?? reachedBy(last, span, false) }
  })
}
