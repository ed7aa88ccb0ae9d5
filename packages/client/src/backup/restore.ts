import {
  EVERYTHING,
  hasCode,
  hasTtl,
  type IndexDefinition,
  messageOf,
  type Mutation,
  RangewaveError,
  sizeOf,
  stemsFrom,
} from '@rangewave/protocol'
import { checkNameIsFree, createIndex, readCatalog } from '../indexes/catalog-calls.js'
import type { RestoreOptions } from '../input/options.js'
import { countRows } from '../query/totals.js'
import { type Call, checkUpgraded } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { writeMany } from '../write/bulk.js'
import type { Writer } from '../write/writer.js'

import { readBackup } from './format.js'

/** Enough for several ranges to be written at once. */
const LOAD_BYTES = 2 * 1024 * 1024
const LOAD_ROWS_MAX = 16_000

/** Reads the file twice: once to check all of it, and once to write it. Then it builds its indexes. Gives the number of keys. */
export async function restoreBackup(
  session: Session,
  writer: Writer,
  newCall: () => Call,
  open: () => AsyncIterable<Uint8Array>,
  { force, onProgress }: RestoreOptions,
): Promise<number> {
  session.scope?.checkSpan(EVERYTHING)
  let total = 0
  const definitions: IndexDefinition[] = []
  for await (const rows of readBackup(open(), (definition) => definitions.push(definition))) {
    total += rows.length
    if (rows.some(hasTtl)) checkUpgraded(session, 'a backup with rows that expire')
  }
  if (definitions.length > 0) {
    checkUpgraded(session, 'a backup with indexes')
    const catalog = await readCatalog(session, newCall())
    for (const definition of definitions) checkNameIsFree(catalog, definition)
  }
  if (!force && (await countRows(session, EVERYTHING, newCall)) > 0) {
    throw new RangewaveError(
      'REFUSED',
      'the cluster is not empty; to write the backup over its keys, pass --force, or `force: true` in the library',
    )
  }
  let keys = 0
  try {
    for await (const rows of loadsOf(open())) {
      await writeMany(writer, rows, newCall)
      keys += rows.length
      onProgress?.(keys)
    }
  } catch (error) {
    if (keys === 0 && !hasCode(error, 'OUTCOME_UNKNOWN')) throw error
    const first = stemsFrom(error, 'CONDITION_FAILED') ? 'change that row or drop the index, and ' : ''
    const message = `the restore stopped after ${keys} of ${total} keys (${messageOf(error)}); ${first}run it again with --force`
    throw new RangewaveError('OUTCOME_UNKNOWN', message, { cause: error })
  }
  const failures: string[] = []
  for (const definition of definitions) {
    await createIndex(session, definition, newCall).catch((error: unknown) => {
      failures.push(`index ${definition.name} is not (${messageOf(error)})`)
    })
  }
  if (failures.length > 0)
    throw new RangewaveError('OUTCOME_UNKNOWN', `every key is restored, but ${failures.join(', and ')}`)
  return keys
}

async function* loadsOf(file: AsyncIterable<Uint8Array>): AsyncGenerator<Mutation[]> {
  let rows: Mutation[] = []
  let bytes = 0
  for await (const block of readBackup(file)) {
    for (const row of block) rows.push(row)
    bytes += sizeOf(block).bytes
    if (bytes < LOAD_BYTES && rows.length < LOAD_ROWS_MAX) continue
    yield rows
    rows = []
    bytes = 0
  }
  yield rows
}
