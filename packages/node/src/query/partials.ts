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
  numberReader,
  pagesOf,
  type Pair,
  type Position,
  rowValue,
  type Span,
  Totals,
} from '@rangewave/protocol'
import type { CopyView } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import { Gate } from '../core/gate.js'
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
export function servePartials(core: Core, dispatcher: Dispatcher): void {
  const gate = new Gate(PARTIALS_IN_FLIGHT_MAX, 'queries')

  /** The event loop is free between pages. */
  async function read(cursor: Cursor, visit?: (pairs: Pair[]) => void): Promise<Reading> {
    let rows = 0
    let bytesLeft = core.tunables.partialBytesMax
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
  async function countPart(copy: CopyView, span: Span, resumed: boolean): Promise<Span & { count: number }> {
    const { state, rows } = copy.range
    const { keys } = state
    const margins = resumed
      ? []
      : [
          { lo: state.lo, hi: span.lo },
          { lo: span.hi, hi: state.hi },
        ]
    const outside = margins.filter((margin) => !isEmpty(margin)).map((margin) => rows.scan(margin, false))
    try {
      const inside = await read(rows.scan(span, false), (pairs) => countServed(core, copy, pairs, keyOfPair))
      const others = inside.stop === undefined || resumed ? undefined : await countFew(outside)
      if (others !== undefined) return { ...span, count: keys - others }
      return { lo: span.lo, hi: inside.stop ?? span.hi, count: inside.rows }
    } finally {
      await Promise.all(outside.map((cursor) => cursor.close()))
    }
  }

  dispatcher.onRead(
    COUNT,
    (copy, { end, resumed }, position) => {
      const { lo, hi, keys } = copy.range.state
      const span = spanIn(copy, position, end)
      return span.lo === lo && span.hi === hi
        ? { lo, hi, count: keys }
        : gate.pass(() => countPart(copy, span, resumed))
    },
    spanAhead,
  )

  dispatcher.onRead(
    AGGREGATE,
    (copy, { end, field }, position) => {
      checkField(field)
      const span = spanIn(copy, position, end)
      return gate.pass(async () => {
        const totals = new Totals()
        const numberIn = numberReader(field)
        const { stop } = await read(copy.range.rows.scan(span, false), (pairs) => {
          countServed(core, copy, pairs, keyOfPair)
          for (const [, row] of pairs) totals.add(numberIn(rowValue(row)))
        })
        return { lo: span.lo, hi: stop ?? span.hi, subtotals: totals.subtotals() }
      })
    },
    spanAhead,
  )
}

function spanIn(copy: CopyView, { key, below }: Position, end: Key): Span {
  if (below || !isBoundary(key) || !isBoundary(end) || end <= key) throw malformed('a query runs up between boundaries')
  return intersect(copy.range.state, { lo: key, hi: end })
}
