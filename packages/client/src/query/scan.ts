import {
  type Infer,
  isEmpty,
  maxKey,
  minKey,
  type Pair,
  type Position,
  SCAN,
  type Span,
  unpackPairs,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Router } from '../rpc/router.js'
import type { Session } from '../rpc/session.js'

export interface Scan {
  span: Span
  reverse: boolean
  limit: number
  keysOnly: boolean
}

export interface ScanPage {
  rows: Pair[]
  /** What is left of the span that was asked for. */
  rest: Span
}

/** Reads the first page of a scan. */
export type PageReader = (scan: Scan) => Promise<ScanPage>

/** Part of what a scan has left, and its first page once that has been asked for. */
interface Segment {
  span: Span
  page?: Promise<ScanPage> | undefined
}

const PAGES_AHEAD_MAX = 4

/**
 * Each page is asked for by key, from where the last one ended, so a scan carries on across moves.
 *
 * A long scan fetches ahead: the next page of this range, and the first of the next few. It is never more pages ahead
 * than the reader has finished, so one that stops early has cost the peers little. With a limit it stays in one range
 * at a time, as it cannot know how many rows the next should give.
 */
export async function* scanPages(session: Session, scan: Scan, readPage: PageReader): AsyncGenerator<Pair[]> {
  const { reverse } = scan
  const aheadMax = scan.limit === Infinity ? PAGES_AHEAD_MAX : 1
  /** In the order of the scan. They tile what is left of it. */
  const segments: Segment[] = isEmpty(scan.span) ? [] : [{ span: scan.span }]
  let { limit } = scan

  const fetch = async ({ span }: Segment): Promise<ScanPage> => readPage({ ...scan, span, limit })

  function fetchAhead(pages: number): void {
    for (const [index, segment] of segments.entries()) {
      if (index === pages) return
      if (segment.page) continue
      const next = index === segments.length - 1 && aheadMax > 1 && cutAtRangeEnd(session, segment, reverse)
      if (next) segments.push(next)
      segment.page = fetch(segment)
      // A failure matters only to a reader who is waiting. Otherwise the page is asked for again.
      segment.page.catch(() => (segment.page = undefined))
    }
  }

  for (let finished = 0, first; limit > 0 && (first = segments[0]);) {
    const { rows, rest } = await (first.page ?? fetch(first))
    limit -= rows.length
    if (isEmpty(rest)) segments.shift()
    else segments[0] = { span: rest }
    if (limit > 0) fetchAhead(Math.min(finished, aheadMax))
    if (rows.length === 0) continue
    yield rows
    finished++
  }
}

/** Ends a stretch where its first range was last heard to end, and gives what lies beyond, if anything does. */
function cutAtRangeEnd({ routes }: Session, segment: Segment, reverse: boolean): Segment | undefined {
  const { lo, hi } = segment.span
  const route = routes.cache.find(startOf(segment.span, reverse))
  if (!route) return undefined
  const cut = reverse ? maxKey(lo, route.lo) : minKey(hi, route.hi)
  const [below, above] = [
    { lo, hi: cut },
    { lo: cut, hi },
  ]
  segment.span = reverse ? above : below
  const beyond = reverse ? below : above
  return isEmpty(beyond) ? undefined : { span: beyond }
}

export function startOf(span: Span, reverse: boolean): Position {
  return reverse ? { key: span.hi, below: true } : { key: span.lo }
}

/** One request, which reads in one range. */
export async function fetchPage(router: Router, scan: Scan, call: Call): Promise<ScanPage> {
  const { span, reverse, limit, keysOnly } = scan
  const input = { end: reverse ? span.lo : span.hi, limit, keysOnly, withTtl: !keysOnly }
  return pageOf(await router.toKey(SCAN, startOf(span, reverse), input, call), span, reverse)
}

/** Reads the rows as they are now. */
export function liveReader({ router }: Session, newCall: () => Call): PageReader {
  return (scan) => fetchPage(router, scan, newCall())
}

export function pageOf({ rows, reached }: Infer<typeof SCAN.output>, span: Span, reverse: boolean): ScanPage {
  return { rows: unpackPairs(rows), rest: reverse ? { lo: span.lo, hi: reached } : { lo: reached, hi: span.hi } }
}
