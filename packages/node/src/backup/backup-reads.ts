import {
  CURSOR_PAGE_BYTES,
  type Key,
  mapExpiry,
  packPairs,
  type Pair,
  reachedBy,
  READ_CAPTURE,
  readSome,
  rowValue,
  type Span,
} from '@rangewave/protocol'
import { malformed } from '../serving/requests.js'
import type { Capture, Captures } from './captures.js'

const PAGE_ROWS_MAX = 4000

interface BackupPage {
  rows: Uint8Array
  /** Where the next page begins. */
  reached: Key
}

/** A backup reads each capture page by page. The last page is kept, in case its reply is lost. */
export function serveBackupReads(captures: Captures): void {
  const lastPages = new WeakMap<Capture, Map<Key, { number: number; page: Promise<BackupPage> }>>()

  captures.onRead(READ_CAPTURE, async (capture, { lo, hi, page: number, withTtl }) => {
    const byLo = lastPages.get(capture) ?? new Map<Key, { number: number; page: Promise<BackupPage> }>()
    lastPages.set(capture, byLo)
    let last = byLo.get(lo)
    if (number === (last?.number ?? -1) + 1) {
      const from = last?.page.then(({ reached }) => reached) ?? Promise.resolve(lo)
      byLo.set(lo, (last = { number, page: from.then((key) => readPage(capture, { lo: key, hi }, withTtl)) }))
    }
    if (last?.number !== number) throw malformed('a capture is read in order')
    return { rows: (await last.page).rows }
  })
}

/** It has no rows only at the end. */
async function readPage(
  { rows, isLive, ttlOf }: Capture,
  { lo, hi }: Span,
  withTtl: boolean | undefined,
): Promise<BackupPage> {
  let pairs: Pair[] = []
  while (pairs.length === 0 && lo < hi) {
    const read = await readSome(rows.scan({ lo, hi }, false), PAGE_ROWS_MAX, CURSOR_PAGE_BYTES, isLive)
    pairs = read.pairs
    lo = reachedBy(read.last, { lo, hi }, false)
  }
  return {
    rows: packPairs(pairs.map(([key, row]) => [key, withTtl ? mapExpiry(row, ttlOf) : rowValue(row)])),
    reached: lo,
  }
}
