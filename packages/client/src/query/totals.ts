import { type Aggregate, AGGREGATE, checkField, COUNT, type Span, Totals } from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { tile } from './tiling.js'

const PARTIALS_IN_FLIGHT_MAX = 32

export async function countRows(session: Session, span: Span, newCall: () => Call): Promise<number> {
  let count = 0
  await tile(session, span, PARTIALS_IN_FLIGHT_MAX, newCall, async ({ lo, hi }, resumed) => {
    const partial = await session.router.toKey(COUNT, { key: lo }, { end: hi, resumed }, newCall())
    count += partial.count
    return partial
  })
  return count
}

export async function aggregateRows(
  session: Session,
  span: Span,
  field: unknown,
  newCall: () => Call,
): Promise<Aggregate> {
  checkField(field)
  const totals = new Totals()
  await tile(session, span, PARTIALS_IN_FLIGHT_MAX, newCall, async ({ lo, hi }) => {
    const partial = await session.router.toKey(AGGREGATE, { key: lo }, { end: hi, field }, newCall())
    totals.merge(partial.subtotals)
    return partial
  })
  return totals.result()
}
