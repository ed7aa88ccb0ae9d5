import { asBuffer, END, type Key, type Span } from '../base/keys.js'
import type { Cursor, Pair, Values } from '../base/ports.js'
import { hashText } from '../base/random.js'
import { NO_BYTES } from '../wire/schema.js'
import { DeletedKeys } from './deleted-keys.js'
import { ABSENT, type Prior, rowBytes, rowExpires, rowExpiryMs, rowVersion } from './row.js'
import type { RangeState } from './state.js'
import { prefixed, type Table } from './table.js'

/** One row is sampled for about this many bytes. It is part of the disk format. */
const SAMPLE_UNIT_BYTES = 8192

const ROW_PREFIX = 'r'
const SAMPLE_PREFIX = 'b'
const DEADLINE_PREFIX = 'e'
const DEADLINE_BYTES = 6

/** In a range's table these are followed by a user's key. They are in order. */
export const KEYED_PREFIXES: readonly string[] = [SAMPLE_PREFIX, DEADLINE_PREFIX, ROW_PREFIX]

/** The user's key, if this pair of a range's table is a row. */
export function rowKeyOf([tableKey, value]: Pair): Key | undefined {
  return tableKey.startsWith(ROW_PREFIX) && value.length > 0 ? tableKey.slice(ROW_PREFIX.length) : undefined
}

/** The key of a row in its range's table. */
export function rowTableKey(key: Key): string {
  return ROW_PREFIX + key
}

/** Whether a stored row is there for readers, and has not expired. */
export type Liveness = (key: Key, row: Uint8Array) => boolean

const NO_ROW: Readonly<Prior> = { version: ABSENT, bytes: 0 }

export function priorOf(key: Key, row: Uint8Array | undefined): Prior {
  return row ? { version: rowVersion(row), bytes: rowBytes(key, row), expires: rowExpires(row) } : NO_ROW
}

/** A range's rows, with their exact counts, a sample that shows where the bytes lie, and an index of those that expire. */
export class Rows {
  readonly deleted = new DeletedKeys()
  /** Rows written or deleted since this replica was loaded. */
  changes = 0
  /** Told when a key gets a deadline, or loses it. No command depends on it. */
  onDeadline: ((key: Key, deadlineMs: number | undefined) => void) | undefined
  /** Set by the primary while many rows wait to be reaped, so that the counts are well off. No command depends on it. */
  isReapBehind = false
  private readonly rows: Table
  private readonly deadlines: Table
  private readonly samples: Table

  constructor(
    table: Table,
    private readonly state: RangeState,
  ) {
    this.rows = prefixed(table, ROW_PREFIX)
    this.samples = prefixed(table, SAMPLE_PREFIX)
    this.deadlines = prefixed(table, DEADLINE_PREFIX)
  }

  get(key: Key): Uint8Array | undefined {
    return unlessSentinel(this.rows.get(key))
  }

  getMany(keys: readonly Key[], bytesMax: number): Values | Promise<Values> {
    const rows = this.rows.getMany(keys, bytesMax)
    return rows instanceof Promise ? rows.then((late) => late.map(unlessSentinel)) : rows.map(unlessSentinel)
  }

  scan(span: Span, reverse: boolean): Cursor {
    return this.rows.scan(span, reverse)
  }

  /** Read its values with `sampleWeight`. */
  scanSamples(span: Span): Cursor {
    return this.samples.scan(span, false)
  }

  /** Has only the keys whose rows expire. Read its values with `indexedDeadlineMs`. */
  scanDeadlines(span: Span): Cursor {
    return this.deadlines.scan(span, false)
  }

  /**
   * LevelDB steps over deleted keys one by one, so after a handoff to the right every read at the edge would cross
   * all that was given. An empty pair at the upper bound, which no read includes, stops it there.
   */
  moveSentinel(from: Key, to: Key): void {
    if (from !== END) this.rows.delete(from)
    if (to !== END) this.rows.put(to, NO_BYTES)
  }

  /** `before` must be the key's present row. Undefined stands for no row. */
  replace(key: Key, before: Uint8Array | undefined, after: Uint8Array | undefined): void {
    this.replacePrior(key, priorOf(key, before), after)
  }

  /** `prior` must describe the key's present row. */
  replacePrior(key: Key, { bytes: bytesBefore, expires }: Prior, after: Uint8Array | undefined): void {
    const deadlineMs = after && rowExpiryMs(after)
    if (expires || deadlineMs !== undefined) this.indexDeadline(key, deadlineMs)
    const bytesAfter = after ? rowBytes(key, after) : 0
    const addedKeys = (after ? 1 : 0) - (bytesBefore > 0 ? 1 : 0)
    const { state } = this
    const { splitting } = state
    this.changes++
    state.keys += addedKeys
    state.bytes += bytesAfter - bytesBefore
    if (splitting && splitting.side === (key < splitting.key ? 'left' : 'right')) {
      splitting.keys += addedKeys
      splitting.bytes += bytesAfter - bytesBefore
    }
    if (after) this.rows.put(key, after)
    else this.rows.delete(key)
    if (!after) this.deleted.note(key)
    if (bytesAfter === bytesBefore) return

    // A row is sampled with a chance in proportion to its size. The key's hash decides, so all replicas agree.
    const lot = hashText(key) % SAMPLE_UNIT_BYTES
    if (lot < bytesAfter) {
      const sample = Buffer.allocUnsafe(4)
      sample.writeUInt32BE(bytesAfter)
      this.samples.put(key, sample)
    } else if (lot < bytesBefore) this.samples.delete(key)
  }

  private indexDeadline(key: Key, deadlineMs: number | undefined): void {
    if (deadlineMs === undefined) this.deadlines.delete(key)
    else {
      const indexed = Buffer.allocUnsafe(DEADLINE_BYTES)
      indexed.writeUIntBE(deadlineMs, 0, DEADLINE_BYTES)
      this.deadlines.put(key, indexed)
      this.state.expiring = true
    }
    this.onDeadline?.(key, deadlineMs)
  }
}

/** The sentinel at the upper bound is the only empty row. */
function unlessSentinel(row: Uint8Array | undefined): Uint8Array | undefined {
  return row?.length === 0 ? undefined : row
}

/** The bytes and keys that one sampled row stands for. */
export function sampleWeight(sample: Uint8Array): { bytes: number; keys: number } {
  const size = Buffer.from(sample).readUInt32BE()
  const bytes = Math.max(size, SAMPLE_UNIT_BYTES)
  return { bytes, keys: bytes / size }
}

export function indexedDeadlineMs(indexed: Uint8Array): number {
  return asBuffer(indexed).readUIntBE(0, DEADLINE_BYTES)
}
