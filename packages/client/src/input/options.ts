import { ABSENT, type FieldValue, invalid, TTL_MS_MAX, VERSION_MAX } from '@rangewave/protocol'

/** A string stands for its UTF-8 bytes. */
export type KeyInput = string | Uint8Array

export interface CallOptions {
  signal?: AbortSignal | undefined
  /**
   * Milliseconds for the call with its retries. Scans, totals, `putMany` and `deleteRange` have it for each request.
   */
  timeout?: number | undefined
}

export interface ReadOptions extends CallOptions {
  /** `stale` may read any replica, and so may miss recent writes. The default is `linearizable`. */
  consistency?: 'linearizable' | 'stale' | undefined
}

export interface Conditions {
  /** Only if the key's row has this version. */
  ifVersion?: number | undefined
  /** Only if the key has no row. */
  ifAbsent?: boolean | undefined
}

export interface WriteOptions extends CallOptions, Conditions {}

export interface Expiry {
  /** Milliseconds after which the row expires. Without it, the row stays until it is deleted. */
  ttl?: number | undefined
}

export interface PutOptions extends WriteOptions, Expiry {}

export interface IncrementOptions extends CallOptions {
  /** Milliseconds after which a counter that this call creates expires. One that exists keeps its own time. */
  ttl?: number | undefined
}

export interface LockOptions {
  /** Milliseconds for which the lock outlives a holder that has gone silent. The default is 10,000, and the least 100. */
  ttl?: number | undefined
  /** Ends the wait. It has no effect once the lock is held. */
  signal?: AbortSignal | undefined
  /** Milliseconds to wait for the lock. By default there is no limit. */
  timeout?: number | undefined
}

/** All that are given apply. */
export interface Bounds {
  gt?: KeyInput | undefined
  gte?: KeyInput | undefined
  lt?: KeyInput | undefined
  lte?: KeyInput | undefined
  prefix?: KeyInput | undefined
}

export interface CountOptions extends Bounds, ReadOptions {}

export interface AggregateOptions extends CountOptions {
  /** A field of the values, which are JSON objects. `a.b` reaches into a nested one. */
  field: string
}

export interface RangeOptions extends Bounds, ReadOptions {
  reverse?: boolean | undefined
  /** The most rows to give. `Infinity` and -1 mean all. */
  limit?: number | undefined
  /** Goes on where a page ended, with that scan's bounds and direction. */
  pageToken?: string | undefined
}

export interface WatchOptions extends Bounds {
  /** One key, in place of bounds. */
  key?: KeyInput | undefined
  /** The present rows come first, as puts. With a `cursor` it has no effect. */
  initial?: boolean | undefined
  /** Goes on after the event that had this cursor. */
  cursor?: string | undefined
  signal?: AbortSignal | undefined
  /** Milliseconds for which a range may be out of reach before the watch fails. By default there is no limit. */
  timeout?: number | undefined
}

export interface SnapshotOptions extends Bounds, CallOptions {
  /** Milliseconds after which it closes by itself. The default is five minutes, and the most an hour. */
  ttl?: number | undefined
}

export interface SnapshotRangeOptions extends Bounds, CallOptions {
  reverse?: boolean | undefined
  limit?: number | undefined
}

export interface EstimateOptions extends Bounds, CallOptions {}

export interface BuildProgress {
  rows: number
  /** An estimate. */
  total: number
}

export interface CreateIndexOptions {
  /** It covers the rows whose keys begin so. */
  prefix: KeyInput
  /** For a field index: fields of the values, which are JSON objects. `a.b` reaches into a nested one. */
  fields?: readonly string[] | undefined
  /** For a word index: the fields whose words it has. */
  text?: readonly string[] | undefined
  /** No two rows may have the same values in all of its fields. */
  unique?: boolean | undefined
  /** Called now and then while it is being built. */
  onProgress?: ((progress: BuildProgress) => void) | undefined
  /** Ends the wait, and not the build. */
  signal?: AbortSignal | undefined
  /** Milliseconds to wait for the build. By default there is no limit. */
  timeout?: number | undefined
}

export interface SearchOptions extends CallOptions {
  /** The most rows to give. `Infinity` and -1 mean all. */
  limit?: number | undefined
}

export interface QueryOptions extends SearchOptions {
  /** Values for the index's first fields. */
  eq?: readonly FieldValue[] | undefined
  /** These four bound the field after those. */
  gt?: FieldValue | undefined
  gte?: FieldValue | undefined
  lt?: FieldValue | undefined
  lte?: FieldValue | undefined
  reverse?: boolean | undefined
  /** Goes on where a page ended, with that query's values and direction. */
  pageToken?: string | undefined
}

export interface DeleteRangeOptions extends Bounds, CallOptions {
  /** Allows a deletion with no prefix to lack a bound, and so to reach an end of the store. */
  unbounded?: boolean | undefined
}

export const DEFAULT_TIMEOUT_MS = 10_000

/** Timers cannot wait longer. */
const TIMEOUT_MAX_MS = 2 ** 31 - 1

/** The text 'false', as from an environment variable, must not count as true. */
export function flagOf(name: string, flag: unknown): boolean {
  if (typeof (flag ?? false) !== 'boolean') throw invalid(`${name} must be true or false`)
  return flag === true
}

/** Goes by shape, since a test runner's or another realm's signal is no instance of this one's class. */
export function signalOf(signal: AbortSignal | null | undefined): AbortSignal | undefined {
  if (signal === undefined || signal === null) return undefined
  if (typeof signal.aborted === 'boolean' && typeof signal.addEventListener === 'function') return signal
  throw invalid('signal must be an AbortSignal, such as controller.signal')
}

export function timeoutOf(timeout: unknown): number {
  if (typeof timeout !== 'number' || !(timeout > 0)) throw invalid('timeout must be a positive number of milliseconds')
  return Math.min(timeout, TIMEOUT_MAX_MS)
}

/** In whole milliseconds. */
export function ttlOf({ ttl }: Expiry): number | undefined {
  if (ttl === undefined) return undefined
  if (typeof ttl === 'number' && ttl > 0 && ttl <= TTL_MS_MAX) return Math.ceil(ttl)
  throw invalid('ttl must be a positive number of milliseconds, and at most 100 years')
}

export function isStale({ consistency = 'linearizable' }: ReadOptions): boolean {
  if (consistency !== 'stale' && consistency !== 'linearizable') {
    throw invalid("consistency must be 'linearizable' or 'stale'")
  }
  return consistency === 'stale'
}

export function limitOf({ limit = Infinity }: Pick<RangeOptions, 'limit'>): number {
  if (limit === -1 || limit === Infinity) return Infinity
  if (!Number.isSafeInteger(limit) || limit < 0) throw invalid('limit must be a whole number, 0 or more')
  return limit
}

export function requiredVersion({ ifVersion, ifAbsent }: Conditions): number | undefined {
  const absent = flagOf('ifAbsent', ifAbsent)
  if (ifVersion === undefined) return absent ? ABSENT : undefined
  if (absent) throw invalid('give ifVersion or ifAbsent, not both')
  if (!Number.isInteger(ifVersion) || ifVersion < 0 || ifVersion > VERSION_MAX) {
    throw invalid('ifVersion must be a version that a read or a write gave')
  }
  return ifVersion
}

export interface TransactionOptions extends CallOptions {
  /** How often the callback may run again after a conflict, within `timeout`. The default is 100. */
  retries?: number | undefined
}

export interface BackupOptions extends CallOptions {
  /** Called now and then with the number of keys so far. */
  onProgress?: ((keys: number) => void) | undefined
}

export interface RestoreOptions extends BackupOptions {
  /** Allows a cluster that holds keys. The backup's values win, and other keys stay. */
  force?: boolean | undefined
}
