import type { Cursor } from '../base/ports.js'
import type { Liveness, Rows } from '../range/rows.js'
import { pagesOf } from '../range/table.js'
import { type ReadWriteSet, keysOf } from './read-write-set.js'

/**
 * Whether, at the moment of the call, a read-write set's spans hold a row that it does not name. It stops at the first.
 */
export async function hasPhantom(rows: Rows, rwSet: ReadWriteSet, isLive: Liveness): Promise<boolean> {
  const named = new Set(keysOf(rwSet).flatMap(({ key, ifVersion }) => (ifVersion === undefined ? [] : key)))
  const unread: Cursor[] = rwSet.spans.map((span) => rows.scan(span, false))
  try {
    for (let cursor; (cursor = unread.pop());) {
      for await (const page of pagesOf(cursor))
        if (page.some(([key, row]) => !named.has(key) && isLive(key, row))) return true
    }
    return false
  } finally {
    await Promise.all(unread.map((cursor) => cursor.close()))
  }
}
