import {
  byKey,
  checkMutations,
  hasCode,
  inParallel,
  type Key,
  type Mutation,
  RangewaveError,
  SPANS_RANGES,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Writer } from './writer.js'

/** A chunk bounds what is in flight. It may span many small ranges, whose parts then go together. */
const CHUNK_ROWS_MAX = 1000
const CHUNK_BYTES_MAX = 256 * 1024
const CHUNKS_IN_FLIGHT_MAX = 8

/** A part is one write. One that crosses a boundary is logged in vain, so parts are smaller than chunks. */
const PART_ROWS_MAX = 250
/**
 * While a boundary walks, the part next to it is refused each time. So a refused part is cut into this many, which all
 * go at once, and three rounds bring it down to single rows.
 */
const PARTS_AT_ONCE_MAX = 16

/** Not atomic. Of two mutations of one key, the later wins. Each write gets a `Call` of its own. */
export async function writeMany(
  writer: Pick<Writer, 'write' | 'boundaryAfter'>,
  mutations: readonly Mutation[],
  newCall: () => Call,
): Promise<void> {
  for (const mutation of mutations) checkMutations([mutation])
  const sorted = mutations.toSorted(byKey)
  const distinct = sorted.filter(({ key }, index) => key !== sorted[index + 1]?.key)
  let started = false
  let failure: { error: unknown } | undefined

  const sendInParts = (rows: readonly Mutation[], rowsMax: number): Promise<void> =>
    inParallel(cut(writer, rows, rowsMax), PARTS_AT_ONCE_MAX, async (part) => {
      // Parts under way elsewhere may take a whole timeout to settle, and nothing new is to start meanwhile.
      if (failure) throw failure.error
      const result = await writer.write(part, newCall()).catch((error: unknown) => {
        failure ??= { error }
        started ||= hasCode(error, 'OUTCOME_UNKNOWN')
        throw error
      })
      if (result === SPANS_RANGES) await sendInParts(part, Math.ceil(part.length / PARTS_AT_ONCE_MAX))
      else started = true
    })

  try {
    const chunks = cut({ boundaryAfter: () => undefined }, distinct, CHUNK_ROWS_MAX)
    await inParallel(chunks, CHUNKS_IN_FLIGHT_MAX, (chunk) => sendInParts(chunk, PART_ROWS_MAX))
  } catch (error) {
    if (!started || !(error instanceof RangewaveError)) throw error
    const last = error.code === 'OUTCOME_UNKNOWN' && error.cause instanceof RangewaveError ? error.cause : error
    throw new RangewaveError('OUTCOME_UNKNOWN', `some rows may have been written: ${last.message}`, { cause: error })
  }
}

/** Cuts sorted mutations by size, and at the boundaries that are known. */
function cut(writer: Pick<Writer, 'boundaryAfter'>, sorted: readonly Mutation[], rowsMax: number): Mutation[][] {
  const runs: Mutation[][] = []
  let open: { rows: Mutation[]; bytes: number; hi: Key | undefined } | undefined
  for (const mutation of sorted) {
    const { key, value } = mutation
    const hi = open?.hi !== undefined && key < open.hi ? open.hi : writer.boundaryAfter(key)
    if (!open || open.hi !== hi || open.rows.length >= rowsMax || open.bytes >= CHUNK_BYTES_MAX) {
      open = { rows: [], bytes: 0, hi }
      runs.push(open.rows)
    }
    open.rows.push(mutation)
    open.bytes += key.length + (value?.length ?? 0)
  }
  return runs
}
