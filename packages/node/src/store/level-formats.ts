/**
 * Reads just enough of LevelDB's own file formats to check their CRCs, which classic-level never does. The formats are
 * those of LevelDB's table_format.md and log_format.md.
 */
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const crc32c = require('crc-32/crc32c.js') as { buf(bytes: Uint8Array): number }
const snappy = require('snappyjs') as { uncompress(bytes: Buffer): Buffer }

const FOOTER_BYTES = 48
const TABLE_MAGIC = 0xdb4775248b80fb57n
/** After each block: its compression, and a CRC of the block and that byte. */
const TRAILER_BYTES = 5
const SNAPPY = 1

const LOG_BLOCK_BYTES = 32_768
const LOG_HEADER_BYTES = 7
/** A record is whole or is cut into fragments, and these types begin or end one. */
const BEGINS_RECORD = [1, 2]
const ENDS_RECORD = [1, 4]

/** The tags of a manifest's edits. */
const TAG = { comparator: 1, logNumber: 2, compactPointer: 5, deletedFile: 6, newFile: 7 }

class Reader {
  at = 0

  constructor(private readonly bytes: Buffer) {}

  get ended(): boolean {
    return this.at >= this.bytes.length
  }

  varint(): number {
    let value = 0
    for (let scale = 1; ; scale *= 128) {
      const byte = this.bytes.readUInt8(this.at++)
      value += (byte & 127) * scale
      if (byte < 128) return value
    }
  }

  skip(bytes: number): void {
    this.at += bytes
  }
}

/** Whether every block of a table file matches its CRC: data, filter and both indexes. */
export function isSoundTable(table: Buffer): boolean {
  /** Throws unless the block that the reader points to is sound. Gives a function that unpacks it. */
  const blockAt = (handle: Reader): (() => Buffer) => {
    const start = handle.varint()
    const end = start + handle.varint()
    if (!matches(table.subarray(start, end + 1), table.readUInt32LE(end + TRAILER_BYTES - 4))) throw new RangeError()
    return () => (table[end] === SNAPPY ? snappy.uncompress(table.subarray(start, end)) : table.subarray(start, end))
  }
  try {
    if (table.readBigUInt64LE(table.length - 8) !== TABLE_MAGIC) return false
    const footer = new Reader(table.subarray(-FOOTER_BYTES))
    for (const index of [blockAt(footer)(), blockAt(footer)()]) {
      const restarts = index.readUInt32LE(index.length - 4)
      const entries = new Reader(index.subarray(0, index.length - 4 * (restarts + 1)))
      while (!entries.ended) {
        const [, keyBytes] = [entries.varint(), entries.varint(), entries.varint()]
        entries.skip(keyBytes)
        blockAt(entries)
      }
    }
    return true
  } catch (error) {
    if (error instanceof RangeError) return false
    throw error
  }
}

export interface Manifest {
  /** The size of each live table, by its number. */
  tables: Map<number, number>
  /** The first log file whose batches are in no table. It is 0 before there is any. */
  logNumber: number
}

/** Undefined if it is damaged. A crash may cut its last record. */
export function readManifest(file: Buffer): Manifest | undefined {
  const manifest: Manifest = { tables: new Map(), logNumber: 0 }
  let fragments: Buffer[] = []
  const end = walkLog(file, (type, fragment) => {
    fragments.push(fragment)
    if (!ENDS_RECORD.includes(type)) return
    applyEdit(new Reader(Buffer.concat(fragments)), manifest)
    fragments = []
  })
  return beginsRecordAfter(file, end) ? undefined : manifest
}

/** Whether a log file has a bad record with a later batch behind it. A crash can harm only the last. */
export function hasHole(log: Buffer): boolean {
  return beginsRecordAfter(
    log,
    walkLog(log, () => {}),
  )
}

/** Visits the fragments of a log or a manifest, and gives where the sound ones end. */
function walkLog(log: Buffer, visit: (type: number, fragment: Buffer) => void): number {
  for (let at = 0; ;) {
    const room = LOG_BLOCK_BYTES - (at % LOG_BLOCK_BYTES)
    if (room < LOG_HEADER_BYTES) at += room
    const fragment = fragmentAt(log, at)
    if (!fragment) return at
    visit(log.readUInt8(at + LOG_HEADER_BYTES - 1), fragment)
    at += LOG_HEADER_BYTES + fragment.length
  }
}

function beginsRecordAfter(log: Buffer, start: number): boolean {
  for (let at = start + 1; at < log.length; at++) {
    if (BEGINS_RECORD.includes(log[at + LOG_HEADER_BYTES - 1] ?? 0) && fragmentAt(log, at)) return true
  }
  return false
}

/** A header is a CRC, a 16-bit length and a type. */
function fragmentAt(log: Buffer, at: number): Buffer | undefined {
  const start = at + LOG_HEADER_BYTES
  if (start > log.length) return undefined
  const end = start + log.readUInt16LE(at + 4)
  const fits = end <= log.length && (at % LOG_BLOCK_BYTES) + end - at <= LOG_BLOCK_BYTES
  return fits && matches(log.subarray(start - 1, end), log.readUInt32LE(at)) ? log.subarray(start, end) : undefined
}

/** An edit lists its deletions first, so a table that moves to another level stays. */
function applyEdit(edit: Reader, manifest: Manifest): void {
  const { tables } = manifest
  const skipString = (): void => edit.skip(edit.varint())
  while (!edit.ended) {
    const tag = edit.varint()
    // Every other tag is followed by a number: the whole field, or else a level.
    const number = tag === TAG.comparator ? 0 : edit.varint()
    if (tag === TAG.logNumber) manifest.logNumber = number
    if (tag === TAG.comparator || tag === TAG.compactPointer) skipString()
    if (tag === TAG.deletedFile) tables.delete(edit.varint())
    if (tag !== TAG.newFile) continue
    tables.set(edit.varint(), edit.varint())
    skipString()
    skipString()
  }
}

/** LevelDB stores a CRC rotated and offset. */
function matches(bytes: Buffer, stored: number): boolean {
  const crc = crc32c.buf(bytes)
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0 === stored
}
