import {
  type Aggregate,
  checkValue,
  compareKeys,
  CONDITION_FAILED,
  hasTtl,
  invalid,
  isListed,
  type Key,
  type Mutation,
  type Pair,
  RangewaveError,
  type Result,
  rowValue,
} from '@rangewave/protocol'
import { backupBlocks } from '../backup/backup.js'
import { writeBackup } from '../backup/format.js'
import { restoreBackup } from '../backup/restore.js'
import { createIndex, definitionOf, dropIndex, type IndexInfo, infoOf, readCatalog } from '../indexes/catalog-calls.js'
import { Lookups } from '../indexes/lookups.js'
import { NAMES } from '../input/call-names.js'
import { encodeKey, encodeKeys, type Encodings, spanOf, type ValueEncoding } from '../input/encoding.js'
import { type Entry, entryOf } from '../input/entry.js'
import { checkNames, checkOptions } from '../input/option-names.js'
import {
  type AggregateOptions,
  type BackupOptions,
  type CallOptions,
  type CountOptions,
  type CreateIndexOptions,
  type DeleteRangeOptions,
  type EstimateOptions,
  type Expiry,
  flagOf,
  type IncrementOptions,
  isStale,
  type KeyInput,
  limitOf,
  type LockOptions,
  type PutOptions,
  type QueryOptions,
  type RangeOptions,
  type ReadOptions,
  requiredVersion,
  type RestoreOptions,
  type SearchOptions,
  signalOf,
  type SnapshotOptions,
  timeoutOf,
  type TransactionOptions,
  ttlOf,
  type WatchOptions,
  type WriteOptions,
} from '../input/options.js'
import { Leases } from '../lock/leases.js'
import { HeldLocks, type Lock } from '../lock/lock.js'
import { BatchedReads } from '../query/batched-reads.js'
import { deleteRows } from '../query/delete-range.js'
import { estimateRows, findQuantiles } from '../query/estimate.js'
import { remainingScanOf } from '../query/page-token.js'
import { readPage } from '../query/paging.js'
import { RowIterator } from '../query/row-iterator.js'
import { liveReader, scanPages } from '../query/scan.js'
import { aggregateRows, countRows } from '../query/totals.js'
import { Batcher } from '../rpc/batcher.js'
import { type Call, checkUpgraded, closedError } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { Moment } from '../snapshot/moment.js'
import { Snapshot, snapshotLifeOf } from '../snapshot/snapshot.js'
import { type BatchOperation, type BatchResult, commitBatch, encodeBatch } from '../transaction/batch.js'
import { runTransaction } from '../transaction/run.js'
import type { RowSource } from '../transaction/snapshot-reads.js'
import type { Transaction } from '../transaction/transaction.js'
import { watch, type WatchEvent } from '../watch/events.js'
import { BatchedWrites } from '../write/batched-writes.js'
import { writeMany } from '../write/bulk.js'
import { incrementRow } from '../write/increment.js'
import { Writer } from '../write/writer.js'
import { type ClusterStatus, fetchStatus } from './status.js'

export interface Page<V = string, K = string> {
  entries: Entry<V, K>[]
  /** Undefined on the last page. */
  nextPageToken: string | undefined
}

export type ByteClient = Client<Uint8Array, Uint8Array>

/** `getMany` reads keys in lots, each with the whole timeout. A lot is larger if the last one's values were small. */
const LOT_KEYS = { first: 256, max: 1024 }
const SMALL_LOT_BYTES = 1024 * 1024

/** For the functions below the class, which the command line needs and the library does not promise. */
let internalsOf: <V, K>(db: Client<V, K>, options: CallOptions) => [Session, Writer, newCall: () => Call]

let encodingsOf: <V, K>(db: Client<V, K>) => Encodings<V, K>

/** A connection to a cluster, from `connect`. `V` is the type of values, and `K` of the keys that it gives back. */
export class Client<V = string, K = string> {
  readonly #session: Session
  readonly #encodings: Encodings<V, K>
  readonly #timeoutMs: number
  readonly #release: () => Promise<void>
  readonly #writer: Writer
  readonly #reads: Batcher<{ key: Key }, Uint8Array | undefined>
  readonly #writes: Batcher<Mutation, Result>
  readonly #locks: HeldLocks
  readonly #lookups: Lookups
  /** Ends the calls that would otherwise wait for good. */
  readonly #closed = new AbortController()
  #closing: Promise<void> | undefined

  static {
    encodingsOf = (db) => db.#encodings
    internalsOf = (db, options) => [db.#session, db.#writer, () => db.#call(options)]
  }

  constructor(session: Session, encodings: Encodings<V, K>, timeoutMs: number, release: () => Promise<void>) {
    this.#session = session
    this.#encodings = encodings
    this.#timeoutMs = timeoutMs
    this.#release = release
    this.#writer = new Writer(session)
    this.#locks = new HeldLocks(session)
    this.#lookups = new Lookups(session, this.#readRow.bind(this))
    this.#reads = new Batcher(session, new BatchedReads(session))
    this.#writes = new Batcher(session, new BatchedWrites(session, this.#writer))
  }

  /**
   * The key's value, or undefined.
   * @example await db.get('GR/Athens')
   */
  async get(key: KeyInput, options: ReadOptions = {}): Promise<V | undefined> {
    checkOptions(options, NAMES.get)
    const row = await this.#readRow(encodeKey(key), this.#readCall(options))
    return row && this.#encodings.decodeValue(rowValue(row))
  }

  /**
   * Like `get`, with the version that a conditional write needs.
   * @example const { value, version } = await db.getEntry('counter')
   */
  async getEntry(key: KeyInput, options: ReadOptions = {}): Promise<Entry<V, K> | undefined> {
    checkOptions(options, NAMES.getEntry)
    const encoded = encodeKey(key)
    const row = await this.#readRow(encoded, this.#readCall(options))
    return row && this.#entry([encoded, row])
  }

  /**
   * The keys' values in order, with undefined for each that is absent. It is not a snapshot.
   * @example const [athens, patras] = await db.getMany(['GR/Athens', 'GR/Patras'])
   */
  async getMany(keys: Iterable<KeyInput>, options: ReadOptions = {}): Promise<(V | undefined)[]> {
    checkOptions(options, NAMES.getMany)
    const encoded = encodeKeys(keys)
    const values: (V | undefined)[] = []
    let lotKeys = LOT_KEYS.first
    do {
      const call = this.#readCall(options)
      const lot = encoded.slice(values.length, values.length + lotKeys)
      let bytes = 0
      for (const row of await Promise.all(lot.map((key) => this.#readRow(key, call)))) {
        values.push(row && this.#encodings.decodeValue(rowValue(row)))
        bytes += row?.length ?? 0
      }
      lotKeys = bytes < SMALL_LOT_BYTES ? LOT_KEYS.max : LOT_KEYS.first
    } while (values.length < encoded.length)
    return values
  }

  /**
   * Resolves once the write is synced on a majority of replicas. An unmet condition is `CONDITION_FAILED`.
   * @example await db.put('counter', '1', { ifAbsent: true })
   * @example await db.put('session/42', 'alive', { ttl: 30_000 })
   */
  async put(key: KeyInput, value: V, options: PutOptions = {}): Promise<{ version: number }> {
    checkOptions(options, NAMES.put)
    return { version: await this.#write(encodeKey(key), this.#encodings.encodeValue(value), options, ttlOf(options)) }
  }

  /**
   * Deleting an absent key is no error.
   * @example await db.del('counter', { ifVersion: 7 })
   */
  async del(key: KeyInput, options: WriteOptions = {}): Promise<{ deleted: boolean }> {
    checkOptions(options, NAMES.del)
    return { deleted: (await this.#write(encodeKey(key), undefined, options)) > 0 }
  }

  /**
   * Adds to a row that holds a decimal integer, exactly once. An absent row counts as 0.
   * @example const { value } = await db.increment('hits', 5)
   */
  async increment(key: KeyInput, by = 1, options: IncrementOptions = {}): Promise<{ value: number; version: number }> {
    checkOptions(options, NAMES.increment)
    const increment = { key: encodeKey(key), by, ttlMs: ttlOf(options) }
    this.#writes.flushAll()
    return incrementRow(this.#session, this.#writer, increment, this.#call(options))
  }

  /**
   * Writes many rows fast, but not atomically. Of two rows with one key, the later wins.
   * @example await db.putMany([{ key: 'a', value: '1' }, { key: 'b', value: '2' }])
   */
  async putMany(
    rows: Iterable<{ key: KeyInput; value: V } & Expiry>,
    options: CallOptions & Expiry = {},
  ): Promise<void> {
    checkOptions(options, NAMES.putMany)
    const defaultTtlMs = ttlOf(options)
    const mutations: Mutation[] = []
    if (typeof rows?.[Symbol.iterator] !== 'function') throw invalid('putMany takes a list of { key, value }')
    for (const row of rows) {
      mutations.push({
        key: encodeKey(row?.key),
        value: this.#encodings.encodeValue(row.value),
        ttlMs: ttlOf(row) ?? defaultTtlMs,
      })
      checkNames(row, NAMES.row)
    }
    this.#session.scope?.checkKeys(mutations)
    if (mutations.some(hasTtl)) checkUpgraded(this.#session, 'a ttl')
    this.#writes.flushAll()
    await writeMany(this.#writer, mutations, () => this.#call(options))
  }

  /**
   * Applies all of the operations or none, wherever their keys live. An unmet condition is `CONDITION_FAILED`.
   * @example await db.batch([{ type: 'put', key: 'new', value: '1', ifAbsent: true }, { type: 'del', key: 'old' }])
   */
  async batch(operations: Iterable<BatchOperation<V>>, options: CallOptions & Expiry = {}): Promise<BatchResult> {
    checkOptions(options, NAMES.batch)
    const steps = encodeBatch(operations, this.#encodings.encodeValue, ttlOf(options))
    return commitBatch(this.#session, this.#writer, steps, this.#commitCall(options))
  }

  /**
   * Runs `work` as if nothing else ran, and gives its result. On a conflict it runs again, so it should do nothing
   * but use `tx`. If it throws, nothing is written.
   * @example await db.transaction(async (tx) => tx.put('visits', String(Number((await tx.get('visits')) ?? 0) + 1)))
   */
  async transaction<T>(work: (tx: Transaction<V, K>) => T | Promise<T>, options: TransactionOptions = {}): Promise<T> {
    checkOptions(options, NAMES.transaction)
    const call = this.#commitCall(options)
    const session = this.#session
    const rows: RowSource = {
      read: this.#readRow.bind(this),
      pages: (scan, newCall) => scanPages(session, scan, liveReader(session, newCall)),
    }
    return runTransaction({ session, writer: this.#writer, encodings: this.#encodings, call, rows }, work, options)
  }

  /**
   * Streams rows in byte order, as fast as they are read. It is not a snapshot.
   * @example for await (const { key, value } of db.range({ prefix: 'GR/', limit: 10 })) console.log(key, value)
   */
  range(options: RangeOptions = {}): AsyncGenerator<Entry<V, K>, void, undefined> {
    return this.#scan(options, false, (row) => this.#entry(row))
  }

  /**
   * Like `range`, without fetching the values.
   * @example for await (const key of db.keys({ prefix: 'GR/' })) console.log(key)
   */
  keys(options: RangeOptions = {}): AsyncGenerator<K, void, undefined> {
    return this.#scan(options, true, ([key]) => this.#encodings.decodeKey(key))
  }

  /**
   * Up to `limit` rows, 100 by default, and a token with which any process can go on.
   * @example const { entries, nextPageToken } = await db.page({ prefix: 'GR/', limit: 50, pageToken })
   */
  async page(options: RangeOptions = {}): Promise<Page<V, K>> {
    checkOptions(options, NAMES.page)
    const { rows, nextPageToken } = await readPage(this.#session, options, () => this.#readCall(options))
    return { entries: rows.map((row) => this.#entry(row)), nextPageToken }
  }

  /**
   * Deletes the keys under a prefix or between two bounds. It is not atomic, and is safe to run again.
   * @example const { deleted } = await db.deleteRange({ prefix: 'tmp/' })
   */
  async deleteRange(options: DeleteRangeOptions): Promise<{ deleted: number }> {
    checkOptions(options ?? {}, NAMES.deleteRange)
    this.#writes.flushAll()
    return { deleted: await deleteRows(this.#session, this.#writer, options ?? {}, () => this.#call(options)) }
  }

  /**
   * The number of keys within the bounds, counted on the peers. It is not a snapshot.
   * @example await db.count({ prefix: 'GR/' })
   */
  async count(options: CountOptions = {}): Promise<number> {
    checkOptions(options, NAMES.count)
    return countRows(this.#session, spanOf(options), () => this.#readCall(options))
  }

  /**
   * Totals of a numeric field of JSON values, computed on the peers. It is not a snapshot.
   * @example const { count, sum, min, max, mean, skipped } = await db.aggregate({ prefix: 'GR/', field: 'lat' })
   */
  async aggregate(options: AggregateOptions): Promise<Aggregate> {
    checkOptions(options ?? {}, NAMES.aggregate)
    return aggregateRows(this.#session, spanOf(options ?? {}), options?.field, () => this.#readCall(options))
  }

  /**
   * About how many keys lie within the bounds, and the bytes of their keys and values. It is quick however many they are.
   * @example const { keys, bytes } = await db.estimate({ prefix: 'GR/' })
   */
  async estimate(options: EstimateOptions = {}): Promise<{ keys: number; bytes: number }> {
    checkOptions(options, NAMES.estimate)
    return estimateRows(this.#session, spanOf(options), () => this.#call(options))
  }

  /**
   * The keys that cut the rows within the bounds into about equal parts.
   * @example const [first, median, third] = await db.quantiles(4, { prefix: 'GR/' })
   */
  async quantiles(parts: number, options: EstimateOptions = {}): Promise<K[]> {
    checkOptions(options, NAMES.quantiles)
    const cuts = await findQuantiles(this.#session, parts, spanOf(options), () => this.#call(options))
    return cuts.map(this.#encodings.decodeKey)
  }

  /**
   * The keys within the bounds as they are at one moment, to be read until it is closed.
   * @example
   * const snapshot = await db.snapshot({ prefix: 'account/' })
   * const { sum } = await snapshot.aggregate({ field: 'balance' }).finally(() => snapshot.close())
   */
  async snapshot(options: SnapshotOptions = {}): Promise<Snapshot<V, K>> {
    checkOptions(options, NAMES.snapshot)
    const moment = await Moment.open(this.#session, spanOf(options), snapshotLifeOf(options), this.#call(options))
    return new Snapshot(this.#session, moment, this.#encodings, (each) => this.#call(each))
  }

  /**
   * Indexes the fields or words of the JSON values under a prefix, while they are being written. Resolves once it is built.
   * @example await db.createIndex('by-place', { prefix: 'city/', fields: ['country', 'lat'] })
   * @example await db.createIndex('names', { prefix: 'city/', text: ['name'] })
   */
  async createIndex(name: string, options: CreateIndexOptions): Promise<IndexInfo<K>> {
    checkOptions(options ?? {}, NAMES.createIndex)
    const definition = definitionOf(name, options ?? {})
    const { timeout, onProgress } = options
    if (onProgress !== undefined && typeof onProgress !== 'function') throw invalid('onProgress must be a function')
    const untilMs = timeout === undefined ? Infinity : this.#call(options).deadlineMs
    const index = await createIndex(this.#session, definition, () => this.#call(options), { untilMs, onProgress })
    return infoOf(index, this.#encodings.decodeKey)
  }

  /** The indexes, by name. */
  async indexes(options: CallOptions = {}): Promise<IndexInfo<K>[]> {
    checkOptions(options, NAMES.indexes)
    const listed = (await readCatalog(this.#session, this.#call(options))).indexes.filter(isListed)
    return listed.sort((a, b) => compareKeys(a.name, b.name)).map((index) => infoOf(index, this.#encodings.decodeKey))
  }

  /**
   * Dropping an absent index is no error. The rows stay.
   * @example await db.dropIndex('names')
   */
  async dropIndex(name: string, options: CallOptions = {}): Promise<{ dropped: boolean }> {
    checkOptions(options, NAMES.dropIndex)
    return { dropped: await dropIndex(this.#session, name, this.#call(options)) }
  }

  /**
   * Streams the rows that a field index finds, in its order. It sees every acknowledged write, but is not a snapshot.
   * @example for await (const { key } of db.query('by-place', { eq: ['GR'], gte: 37, lt: 39 })) console.log(key)
   */
  query(name: string, options: QueryOptions = {}): AsyncGenerator<Entry<V, K>, void, undefined> {
    const matches = this.#lookups.query(name, options, () => this.#call(options))
    return new RowIterator(matches, ({ row }) => this.#entry(row), options?.signal)
  }

  /**
   * Up to `limit` rows of a query, 100 by default, and a token with which any process can go on.
   * @example const { entries, nextPageToken } = await db.queryPage('by-place', { eq: ['GR'], pageToken })
   */
  async queryPage(name: string, options: QueryOptions = {}): Promise<Page<V, K>> {
    const { rows, nextPageToken } = await this.#lookups.page(name, options, () => this.#call(options))
    return { entries: rows.map((row) => this.#entry(row)), nextPageToken }
  }

  /**
   * Streams the rows that have all the words. `*` ends a prefix, `name:word` names a field, and `OR` joins two searches.
   * @example for await (const { key } of db.search('names', 'san jo*', { limit: 20 })) console.log(key)
   */
  search(name: string, words: string, options: SearchOptions = {}): AsyncGenerator<Entry<V, K>, void, undefined> {
    const matches = this.#lookups.search(name, words, options, () => this.#call(options))
    return new RowIterator(matches, ({ row }) => this.#entry(row), options?.signal)
  }

  /**
   * Streams each committed change of a key, a prefix or a span, exactly once, and in order for its key.
   * @example for await (const event of db.watch({ prefix: 'config/', initial: true })) console.log(event)
   */
  watch(options: WatchOptions = {}): AsyncGenerator<WatchEvent<V, K>, void, undefined> {
    return watch(this.#session, this.#encodings, options, this.#closed.signal)
  }

  /**
   * Waits its turn for a lock, and then renews it until it is released. Locks are named by keys, but are not rows.
   * @example
   * const lock = await db.lock('jobs/leader', { ttl: 5000 })
   * await lead(lock.token, lock.signal).finally(() => lock.release())
   */
  async lock(key: KeyInput, options: LockOptions = {}): Promise<Lock> {
    checkOptions(options, NAMES.lock)
    this.#checkOpen()
    return this.#locks.acquire(encodeKey(key), options)
  }

  /**
   * Saves the whole store as it is at one moment. The file is replaced only once the new backup is whole.
   * @example const { keys, bytes } = await db.backup('monday.backup')
   */
  async backup(path: string, options: BackupOptions = {}): Promise<{ keys: number; bytes: number }> {
    checkOptions(options, NAMES.backup)
    const { saveBackup } = await import('../backup/backup-file.js')
    let keys = 0
    const onProgress = (soFar: number): void => {
      keys = soFar
      options.onProgress?.(keys)
    }
    const bytes = await saveBackup(path, backUp(this, { ...options, onProgress }))
    return { keys, bytes }
  }

  /**
   * Checks a backup, and then loads it into an empty cluster.
   * @example const { keys } = await db.restore('monday.backup')
   */
  async restore(path: string, options: RestoreOptions = {}): Promise<{ keys: number }> {
    checkOptions(options, NAMES.restore)
    const force = flagOf('force', options.force)
    const { withBackup } = await import('../backup/backup-file.js')
    return withBackup(path, (read) => restore(this, read, { ...options, force }))
  }

  /** The cluster's peers and ranges, as `rangewave status --json` prints them. */
  async status(options: CallOptions = {}): Promise<ClusterStatus> {
    checkOptions(options, NAMES.status)
    return fetchStatus(this.#session.router, this.#call(options))
  }

  /** Releases its locks, and fails the calls under way. After this the process can exit. */
  close(): Promise<void> {
    this.#closed.abort()
    return (this.#closing ??= this.#locks.close()?.then(this.#release) ?? this.#release())
  }

  #checkOpen(): void {
    if (this.#closing) throw closedError()
  }

  #call(options: CallOptions): Call {
    const { timeout, signal } = options
    this.#checkOpen()
    return this.#session.router.within(timeout === undefined ? this.#timeoutMs : timeoutOf(timeout), signalOf(signal))
  }

  #commitCall(options: CallOptions): Call {
    this.#writes.flushAll()
    return { ...this.#call(options), extensible: options.timeout === undefined }
  }

  #readCall(options: ReadOptions): Call {
    const call = this.#call(options)
    if (isStale(options)) call.stale = true
    return call
  }

  #readRow(key: Key, call: Call): Promise<Uint8Array | undefined> {
    return this.#reads.send({ key }, call)
  }

  async #write(key: Key, value: Uint8Array | undefined, options: WriteOptions, ttlMs?: number): Promise<Result> {
    if (value) checkValue(value)
    this.#session.scope?.checkKeys([key])
    if (ttlMs !== undefined) checkUpgraded(this.#session, 'a ttl')
    const call = this.#call(options)
    const result = await this.#writes.send({ key, value, ifVersion: requiredVersion(options), ttlMs }, call)
    if (result !== CONDITION_FAILED) return result
    const cause = options.ifAbsent ? 'the key exists' : `the key does not have version ${options.ifVersion}`
    throw new RangewaveError('CONDITION_FAILED', `${cause}, so nothing was changed`)
  }

  #scan<T>(options: RangeOptions, keysOnly: boolean, decode: (row: Pair) => T): AsyncGenerator<T, void, undefined> {
    return new RowIterator(this.#pages(options, keysOnly), decode, options?.signal)
  }

  async *#pages(options: RangeOptions, keysOnly: boolean): AsyncGenerator<Pair[], void, undefined> {
    checkOptions(options, keysOnly ? NAMES.keys : NAMES.range)
    const scan = { ...remainingScanOf(options), limit: limitOf(options), keysOnly }
    yield* scanPages(
      this.#session,
      scan,
      liveReader(this.#session, () => this.#readCall(options)),
    )
  }

  #entry(row: Pair): Entry<V, K> {
    return entryOf(this.#encodings, row)
  }
}

export function valueEncodingOf<V, K>(db: Client<V, K>): ValueEncoding {
  return encodingsOf(db).valueEncoding
}

/** Locks whose holders renew them by hand, as over HTTP. */
export function leasesOf<V, K>(db: Client<V, K>): Leases {
  return new Leases(internalsOf(db, {})[0])
}

/** The bytes of a backup file. */
export function backUp<V, K>(
  db: Client<V, K>,
  options: BackupOptions = {},
): AsyncGenerator<Uint8Array, void, undefined> {
  return writeBackup(backupBlocks(...internalsOf(db, options), options))
}

/** `open` gives the bytes of a backup file from their start. */
export async function restore<V, K>(
  db: Client<V, K>,
  open: () => AsyncIterable<Uint8Array>,
  options: RestoreOptions = {},
): Promise<{ keys: number }> {
  return { keys: await restoreBackup(...internalsOf(db, options), open, options) }
}
