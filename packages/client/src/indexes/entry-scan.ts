import { type Pair, SCAN_ENTRIES, type Span } from '@rangewave/protocol'
import { pageOf, scanPages, startOf } from '../query/scan.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

export interface EntryScan {
  id: number
  span: Span
  reverse: boolean
  /** Called for each request. */
  pageLimit: () => number
}

/**
 * Pages of entries, as pairs of a key and a tail. It asks one range first, and more of them at once as the reader goes on, as
 * in Ganesan, Sun and Garcia-Molina, "Adlib: A Self-Tuning Index for Dynamic Peer-to-Peer Systems".
 */
export function scanEntries(session: Session, scan: EntryScan, newCall: () => Call): AsyncGenerator<Pair[]> {
  const { id, span: whole, reverse, pageLimit } = scan
  return scanPages(session, { span: whole, reverse, limit: Infinity, keysOnly: false }, async ({ span }) => {
    const input = { id, end: reverse ? span.lo : span.hi, limit: pageLimit() }
    return pageOf(await session.router.toKey(SCAN_ENTRIES, startOf(span, reverse), input, newCall()), span, reverse)
  })
}
