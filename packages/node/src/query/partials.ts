import {
  AGGREGATE,
  checkField,
  COUNT,
  type Cursor,
  intersect,
  isBoundary,
  isEmpty,
  type Key,
  keyAfter,
  livenessOf,
  numberReader,
  pagesOf,
  type Pair,
  type Position,
  rowValue,
  type Span,
  Totals,
} from '@rangewave/protocol'
import type { ReplicaView } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import { Limiter } from '../rpc/limiter.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { countServed, keyOfPair, malformed, spanAhead } from '../serving/requests.js'

const PARTIALS_IN_FLIGHT_MAX = 32

/** What handling a row costs besides its bytes, so that tiny rows make no partial slow. */
const ROW_COST_BYTES = 64

/** What one reading of a cursor got through. `stop` is the boundary that it stopped at, if it did not reach the end. */
interface Reading {
  rows: number
  stop: Key | undefined
}

/**
 * Counts and aggregates over part of one range. Bounds, counters and cursors are all taken in the tick
 * of the dispatcher's check, so a result is true of the interval that it names, whatever moves afterwards.
 */
export function servePartials(context: PeerContext, dispatcher: Dispatcher): void {
  const limiter = new Limiter(PARTIALS_IN_FLIGHT_MAX, 'queries')

  /** The event loop is free between pages. */
  async function read(cursor: Cursor, visit?: (pairs: Pair[]) => void): Promise<Reading> {
    let rows = 0
    let bytesLeft = context.tunables.partialBytesMax
    for await (const page of pagesOf(cursor)) {
      const last = page.findIndex(([key, row]) => (bytesLeft -= key.length + row.length + ROW_COST_BYTES) <= 0)
      const stopKey = page[last]?.[0]
      if (stopKey !== undefined) page.length = last + 1
      rows += page.length
      visit?.(page)
      if (stopKey !== undefined) return { rows, stop: keyAfter(stopKey) }
    }
    return { rows, stop: undefined }
  }

  /** The rows in these cursors, unless they are too many to read. */
  async function countFew(cursors: readonly Cursor[]): Promise<number | undefined> {
    let count = 0
    for (const cursor of cursors) {
      const { rows, stop } = await read(cursor)
      if (stop !== undefined) return undefined
      count += rows
    }
    return count
  }

  /**
   * A boundary that has just moved a little leaves the client asking for nearly all of a range.
   * So if the rows inside are many, and those outside few, the counter still gives the answer.
   */
  async function countPart(replica: ReplicaView, span: Span, readsAll: boolean): Promise<Span & { count: number }> {
    const { state, rows } = replica.range
    const { keys } = state
    const margins = readsAll
      ? []
      : [
          { lo: state.lo, hi: span.lo },
          { lo: span.hi, hi: state.hi },
        ]
    const outside = margins.filter((margin) => !isEmpty(margin)).map((margin) => rows.scan(margin, false))
    try {
      const isLive = livenessOf(replica.range)
      let live = 0
      const inside = await read(rows.scan(span, false), (pairs) => {
        countServed(context, replica, pairs, keyOfPair)
        for (const [key, row] of pairs) if (isLive(key, row)) live++
      })
      const others = inside.stop === undefined || readsAll ? undefined : await countFew(outside)
      if (others !== undefined) return { ...span, count: keys - others }
      return { lo: span.lo, hi: inside.stop ?? span.hi, count: live }
    } finally {
      await Promise.all(outside.map((cursor) => cursor.close()))
    }
  }

  dispatcher.onRead(
    COUNT,
    (replica, { end, resumed }, position) => {
      const { lo, hi, keys } = replica.range.state
      const span = spanIn(replica, position, end)
      const { isReapBehind } = replica.range.rows
      return span.lo === lo && span.hi === hi && !isReapBehind
        ? { lo, hi, count: keys }
        : limiter.run(() => countPart(replica, span, resumed || isReapBehind))
    },
    spanAhead,
  )

  dispatcher.onRead(
    AGGREGATE,
    (replica, { end, field }, position) => {
      checkField(field)
      const span = spanIn(replica, position, end)
      return limiter.run(async () => {
        const totals = new Totals()
        const numberIn = numberReader(field)
        const isLive = livenessOf(replica.range)
        const { stop } = await read(replica.range.rows.scan(span, false), (pairs) => {
          countServed(context, replica, pairs, keyOfPair)
          for (const [key, row] of pairs) if (isLive(key, row)) totals.add(numberIn(rowValue(row)))
        })
        return { lo: span.lo, hi: stop ?? span.hi, subtotals: totals.subtotals() }
      })
    },
    spanAhead,
  )
}

function spanIn(replica: ReplicaView, { key, below }: Position, end: Key): Span {
  if (below || !isBoundary(key) || !isBoundary(end) || end <= key) throw malformed('a query runs up between boundaries')
  return intersect(replica.range.state, { lo: key, hi: end })
}
