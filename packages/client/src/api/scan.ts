import { isEmpty, type Pair, SCAN, type Span, unpackPairs } from '@rangewave/protocol'
import type { Call, Router } from '../rpc/router.js'

export interface Scan {
  span: Span
  reverse: boolean
  limit: number
  keysOnly: boolean
}

interface Page {
  rows: Pair[]
  rest: Scan
}

/**
 * Each page is asked for by key, from where the last one ended, so a scan carries on across moves.
 * One page is fetched ahead of the reader, and no more.
 */
export async function* scanPages(router: Router, scan: Scan, newCall: () => Call): AsyncGenerator<Pair[]> {
  const fetchAhead = (rest: Scan): Promise<Page> | undefined => {
    if (rest.limit <= 0 || isEmpty(rest.span)) return undefined
    const page = fetchPage(router, rest, newCall())
    // A reader that stops early never sees this failure.
    page.catch(() => {})
    return page
  }
  for (let next = fetchAhead(scan); next;) {
    const { rows, rest } = await next
    next = fetchAhead(rest)
    yield rows
  }
}

async function fetchPage(router: Router, scan: Scan, call: Call): Promise<Page> {
  const { span, reverse, limit, keysOnly } = scan
  const from = reverse ? { key: span.hi, below: true } : { key: span.lo }
  const page = await router.toKey(SCAN, from, { end: reverse ? span.lo : span.hi, limit, keysOnly }, call)
  const rows = unpackPairs(page.rows)
  const left = reverse ? { lo: span.lo, hi: page.reached } : { lo: page.reached, hi: span.hi }
  return { rows, rest: { ...scan, span: left, limit: limit - rows.length } }
}
