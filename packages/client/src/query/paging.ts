import { invalid, keyAfter, type Pair } from '@rangewave/protocol'
import type { RangeOptions } from '../input/options.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { remainingScanOf, encodePageToken } from './page-token.js'
import { liveReader, scanPages } from './scan.js'

const DEFAULT_LIMIT = 100

/** It reads one row more than it gives, so that the last page comes with no token. */
export async function readPage(
  session: Session,
  options: RangeOptions,
  newCall: () => Call,
): Promise<{ rows: Pair[]; nextPageToken: string | undefined }> {
  const limit = pageLimitOf(options)
  const { span, reverse } = remainingScanOf(options)
  const rows: Pair[] = []
  for await (const some of scanPages(
    session,
    { span, reverse, limit: limit + 1, keysOnly: false },
    liveReader(session, newCall),
  )) {
    for (const row of some) rows.push(row)
  }
  const more = rows.splice(limit).length > 0
  const last = rows.at(-1)?.[0]
  if (!more || last === undefined) return { rows, nextPageToken: undefined }
  const rest = reverse ? { lo: span.lo, hi: last } : { lo: keyAfter(last), hi: span.hi }
  return { rows, nextPageToken: encodePageToken({ span: rest, reverse }) }
}

export function pageLimitOf({ limit = DEFAULT_LIMIT }: { limit?: number | undefined }): number {
  if (!Number.isSafeInteger(limit) || limit < 1) throw invalid("a page's limit must be a whole number, 1 or more")
  return limit
}
