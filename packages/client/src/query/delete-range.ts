import { hasCode, invalid, isEmpty, RangewaveError, type Span } from '@rangewave/protocol'
import { spanOf } from '../input/encoding.js'
import type { DeleteRangeOptions, KeyInput } from '../input/options.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { writeMany } from '../write/bulk.js'
import type { Writer } from '../write/writer.js'
import { fetchPage } from './scan.js'
import { tile } from './tiling.js'

const RANGES_AT_ONCE_MAX = 4

/** An unset variable or an empty string must not widen a deletion to an end of the store. */
function doomedSpan(options: DeleteRangeOptions): Span {
  const span = spanOf(options)
  const given = (...bounds: (KeyInput | undefined)[]): boolean => bounds.some((bound) => Boolean(bound?.length))
  const closed = given(options.prefix) || (given(options.gt, options.gte) && given(options.lt, options.lte))
  if (closed || options.unbounded === true) return span
  throw invalid('deleteRange needs a prefix or both bounds; to delete to an end of the store, pass unbounded: true')
}

/** Lists a page of keys and deletes them as ordinary writes, so it needs no rules of its own for retries or moves. */
export async function deleteRows(
  session: Session,
  writer: Writer,
  options: DeleteRangeOptions,
  newCall: () => Call,
): Promise<number> {
  const doomed = doomedSpan(options)
  if (!isEmpty(doomed)) session.scope?.checkSpan(doomed)
  let deleted = 0
  const deleteFirstPage = async (span: Span): Promise<Span> => {
    const scan = { span, reverse: false, limit: Infinity, keysOnly: true }
    const { rows, rest } = await fetchPage(session.router, scan, newCall())
    const deletions = rows.map(([key]) => ({ key, value: undefined }))
    await writeMany(writer, deletions, newCall)
    deleted += rows.length
    return { lo: span.lo, hi: rest.lo }
  }
  let inDoubt = false
  try {
    await tile(session, doomed, RANGES_AT_ONCE_MAX, newCall, (span) =>
      deleteFirstPage(span).catch((error: unknown) => {
        inDoubt ||= hasCode(error, 'OUTCOME_UNKNOWN')
        throw error
      }),
    )
    return deleted
  } catch (error) {
    if (!(error instanceof RangewaveError) || (deleted === 0 && !inDoubt)) throw error
    const message = `the deletion stopped part of the way (${error.message}); running it again is safe`
    throw new RangewaveError('OUTCOME_UNKNOWN', message, { cause: error })
  }
}
