import { createHash } from 'node:crypto'
import {
  ABSENT,
  asBuffer,
  checkDefinition,
  encodeRow,
  FRAME_BYTES_MAX,
  IndexDefinition,
  invalid,
  type Key,
  KEY_BYTES_MAX,
  packPairs,
  type Pair,
  type RangewaveError,
  rowExpiryMs,
  rowValue,
  START,
  TTL_MS_MAX,
  unpackPairs,
  VALUE_BYTES_MAX,
} from '@rangewave/protocol'

/** A file is this line, its version, blocks that each follow their length, a zero, and the SHA-256 of all that. */
export const BACKUP_SIGNATURE = 'rangewave backup\n'

/**
 * In format 2 each value follows its row's time left, which is zero if it never expires, and the first block may hold indexes'
 * definitions, each under the empty key. A store that has no index, and no row that has ever had a ttl, is written in format 1,
 * which the first release reads too.
 */
const VERSION = 2
const TTL_BYTES = 6
const DIGEST_BYTES = 32

/** Keys and values from `packPairs`. All the blocks of a file have one format. */
export interface BackupBlock {
  pairs: Uint8Array
  format: 1 | 2
}

export interface BackupRow {
  key: Key
  value: Uint8Array
  ttlMs?: number | undefined
}

/** For whole rows, with the time that they have left. Those that have none are left out. */
export function backupBlockOf(rows: readonly Pair[], mayExpire: boolean): BackupBlock {
  const pairs = rows
    .filter(([, row]) => rowExpiryMs(row) !== 0)
    .map(([key, row]): Pair => {
      if (!mayExpire) return [key, rowValue(row)]
      const ttl = Buffer.alloc(TTL_BYTES)
      ttl.writeUIntBE(Math.min(rowExpiryMs(row) ?? 0, TTL_MS_MAX), 0, TTL_BYTES)
      return [key, Buffer.concat([ttl, rowValue(row)])]
    })
  return { pairs: packPairs(pairs), format: mayExpire ? 2 : 1 }
}

export function backupBlockOfIndexes(definitions: readonly IndexDefinition[]): BackupBlock {
  return backupBlockOf(
    definitions.map((each) => [START, encodeRow(ABSENT, IndexDefinition.encode(each))]),
    true,
  )
}

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4)
  bytes.writeUInt32BE(value)
  return bytes
}

export async function* writeBackup(blocks: AsyncIterable<BackupBlock>): AsyncGenerator<Uint8Array, void, undefined> {
  const hash = createHash('sha256')
  let isBegun = false
  // The header goes out with the first block, so that a backup that cannot begin gives nothing.
  const frame = ({ pairs, format }: BackupBlock): Uint8Array => {
    const header = isBegun ? [] : [Buffer.from(BACKUP_SIGNATURE), uint32(format)]
    const bytes = Buffer.concat([...header, uint32(pairs.length), pairs])
    isBegun = true
    hash.update(bytes)
    return bytes
  }
  for await (const block of blocks) if (block.pairs.length > 0) yield frame(block)
  yield Buffer.concat([frame(backupBlockOf([], false)), hash.digest()])
}

/** Gives rows block by block. Only a reader that gets to the end knows that they were sound. */
export async function* readBackup(
  file: AsyncIterable<Uint8Array>,
  onIndex?: (definition: IndexDefinition) => void,
): AsyncGenerator<BackupRow[], void, undefined> {
  const chunks = file[Symbol.asyncIterator]()
  const hash = createHash('sha256')
  let buffered: Buffer = Buffer.alloc(0)

  async function takeUpTo(count: number): Promise<Buffer> {
    const pieces = [buffered]
    for (
      let have = buffered.length, next;
      have < count && !(next = await chunks.next()).done;
      have += next.value.length
    ) {
      pieces.push(asBuffer(next.value))
    }
    const all = pieces.length > 1 ? Buffer.concat(pieces) : buffered
    buffered = all.subarray(count)
    hash.update(all.subarray(0, count))
    return all.subarray(0, count)
  }

  async function take(count: number): Promise<Buffer> {
    const bytes = await takeUpTo(count)
    if (bytes.length < count) throw damaged('it is cut short')
    return bytes
  }

  try {
    if ((await takeUpTo(BACKUP_SIGNATURE.length)).toString('latin1') !== BACKUP_SIGNATURE) {
      throw invalid('this is not a Rangewave backup; for CSV or JSON, use `rangewave import`')
    }
    const version = (await take(4)).readUInt32BE()
    if (version > VERSION)
      throw invalid(`the backup has format ${version}, and this release reads ${VERSION}; upgrade Rangewave`)
    for (let last = START, length; (length = (await take(4)).readUInt32BE()) > 0;) {
      if (length > FRAME_BYTES_MAX) throw damaged('a block is too long')
      const rows = unpackBlock(await take(length), version)
      while (version >= 2 && last === START && rows[0]?.key === START) {
        const definition = definitionIn(rows[0].value)
        rows.shift()
        onIndex?.(definition)
      }
      for (const { key, value, ttlMs = 0 } of rows) {
        if (key <= last || key.length > KEY_BYTES_MAX || value.length > VALUE_BYTES_MAX || ttlMs > TTL_MS_MAX)
          throw damaged('a row is too long or out of order')
        last = key
      }
      yield rows
    }
    const digest = hash.copy().digest()
    if (!digest.equals(await take(DIGEST_BYTES))) throw damaged('its checksum does not match')
    if ((await takeUpTo(1)).length > 0) throw damaged('something follows its end')
  } finally {
    await chunks.return?.()
  }
}

function unpackBlock(block: Uint8Array, version: number): BackupRow[] {
  try {
    return unpackPairs(block).map(([key, value]) =>
      version < 2
        ? { key, value }
        : { key, value: value.subarray(TTL_BYTES), ttlMs: asBuffer(value).readUIntBE(0, TTL_BYTES) || undefined },
    )
  } catch {
    throw damaged('a row runs past its block')
  }
}

function definitionIn(value: Uint8Array): IndexDefinition {
  try {
    const definition = IndexDefinition.decode(value)
    checkDefinition(definition)
    return definition
  } catch {
    throw damaged("an index's definition cannot be read")
  }
}

function damaged(sign: string): RangewaveError {
  return invalid(`the backup is damaged: ${sign}; use another copy`)
}
