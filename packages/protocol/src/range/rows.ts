import { asBuffer, END, type Key, type Span } from '../base/keys.js'
import type { Cursor, Values } from '../base/ports.js'
import { NO_BYTES } from '../wire/schema.js'
import { DeletedKeys } from './deleted-keys.js'
import { ABSENT, type Prior, rowBytes, rowExpires, rowExpiryMs, rowVersion } from './row.js'
import { Samples } from './samples.js'
import { countedSide, type RangeState } from './state.js'
import { DEADLINE_PREFIX, ROW_PREFIX } from './table-keys.js'
import { prefixed, type Table } from './table.js'

const DEADLINE_BYTES = 6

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
  private readonly samples: Samples

  constructor(
    table: Table,
    private readonly state: RangeState,
  ) {
    this.rows = prefixed(table, ROW_PREFIX)
    this.samples = new Samples(table)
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

  /** Read its values with `sampleWeight`. It has those of index entries too. */
  scanSamples(span: Span): Cursor {
    return this.samples.scan(span)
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
    const splitting = countedSide(state, key)
    this.changes++
    state.keys += addedKeys
    state.bytes += bytesAfter - bytesBefore
    if (splitting) {
      splitting.keys += addedKeys
      splitting.bytes += bytesAfter - bytesBefore
    }
    if (after) this.rows.put(key, after)
    else this.rows.delete(key)
    if (!after) this.deleted.note(key)
    this.samples.resize(key, bytesBefore, bytesAfter, 'row')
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

export function indexedDeadlineMs(indexed: Uint8Array): number {
  return asBuffer(indexed).readUIntBE(0, DEADLINE_BYTES)
}
