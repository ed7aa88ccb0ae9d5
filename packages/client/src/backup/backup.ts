import { EVERYTHING, hasCode, RangewaveError, READ_CAPTURE, unpackPairs } from '@rangewave/protocol'
import { readCatalog } from '../indexes/catalog-calls.js'
import type { BackupOptions } from '../input/options.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { captureSpan } from './barrier.js'
import type { Writer } from '../write/writer.js'
import { type BackupBlock, backupBlockOf, backupBlockOfIndexes } from './format.js'

/** The indexes' definitions, and then the whole store at one moment, as blocks of keys and values. */
export async function* backupBlocks(
  session: Session,
  writer: Writer,
  newCall: () => Call,
  { onProgress }: BackupOptions,
): AsyncGenerator<BackupBlock> {
  // The rows may break a unique index that is not built yet.
  const { indexes } = await readCatalog(session, newCall())
  const definitions = indexes.filter(({ phase, unique }) => phase === 'ready' || (phase === 'building' && !unique))
  const { captures, mayExpire } = await captureSpan(session, writer, EVERYTHING, newCall)
  const withTtl = mayExpire || definitions.length > 0
  try {
    if (definitions.length > 0) yield backupBlockOfIndexes(definitions)
    let keys = 0
    for (const span of captures.spans) {
      for (let page = 0; ; page++) {
        const { rows } = await captures.ask(READ_CAPTURE, { ...span, page, withTtl }, newCall()).catch(lost)
        if (rows.length === 0) break
        const pairs = unpackPairs(rows)
        yield withTtl ? backupBlockOf(pairs, true) : { pairs: rows, format: 1 }
        onProgress?.((keys += pairs.length))
      }
    }
  } finally {
    await captures.release()
  }
}

function lost(error: unknown): never {
  if (!hasCode(error, 'REFUSED', 'UNAVAILABLE')) throw error
  throw new RangewaveError('UNAVAILABLE', `the backup broke off (${error.message}); run it again`, { cause: error })
}
