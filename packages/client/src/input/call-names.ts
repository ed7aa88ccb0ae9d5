import { optionNames } from './option-names.js'
import type {
  AggregateOptions,
  BackupOptions,
  CallOptions,
  CountOptions,
  CreateIndexOptions,
  DeleteRangeOptions,
  EstimateOptions,
  Expiry,
  IncrementOptions,
  LockOptions,
  PutOptions,
  QueryOptions,
  RangeOptions,
  ReadOptions,
  RestoreOptions,
  SearchOptions,
  SnapshotOptions,
  SnapshotRangeOptions,
  TransactionOptions,
  WatchOptions,
  WriteOptions,
} from './options.js'

const CALL = { signal: true, timeout: true } as const
const READ = { ...CALL, consistency: true } as const
const CONDITIONS = { ifVersion: true, ifAbsent: true } as const
const BOUNDS = { gt: true, gte: true, lt: true, lte: true, prefix: true } as const
const ORDER = { reverse: true, limit: true } as const
const RANGE = { ...BOUNDS, ...ORDER, ...READ, pageToken: true } as const

const QUERY = { ...CALL, ...ORDER, eq: true, gt: true, gte: true, lt: true, lte: true, pageToken: true } as const

const STORES = { stores: true }
/** An option that is ignored might have been meant to narrow the rows. */
const REFUSES = { others: 'refuse' } as const
const COMPARE = { instead: 'compare the version that getEntry gives' }
const USE_BATCH = { instead: 'use batch, with ifVersion or ifAbsent on each operation' }
const USE_READ = { instead: 'read the key with tx.get, and the transaction commits only if it stays as it was' }

/** The option names of each call of a client or a transaction. */
export const NAMES = {
  get: optionNames<ReadOptions>('get', READ, COMPARE),
  getEntry: optionNames<ReadOptions>('getEntry', READ, COMPARE),
  getMany: optionNames<ReadOptions>('getMany', READ, COMPARE),
  put: optionNames<PutOptions>('put', { ...CALL, ...CONDITIONS, ttl: true }, STORES),
  increment: optionNames<IncrementOptions>('increment', { ...CALL, ttl: true }, { instead: 'use a transaction' }),
  lock: optionNames<LockOptions>('lock', { ...CALL, ttl: true }),
  // An option that is ignored might have been meant as the key or the cursor.
  watch: optionNames<WatchOptions>(
    'watch',
    { ...BOUNDS, ...CALL, key: true, initial: true, cursor: true },
    { others: 'refuse' },
  ),
  backup: optionNames<BackupOptions>('backup', { ...CALL, onProgress: true }),
  restore: optionNames<RestoreOptions>('restore', { ...CALL, onProgress: true, force: true }),
  del: optionNames<WriteOptions>('del', { ...CALL, ...CONDITIONS }),
  putMany: optionNames<CallOptions & Expiry>('putMany', { ...CALL, ttl: true }, { ...USE_BATCH, ...STORES }),
  // Entries are rows too, as when one range is copied to another.
  row: optionNames(
    'a row of putMany',
    { key: true, value: true, version: true, ttl: true },
    { ...USE_BATCH, ...STORES, isRecord: true },
  ),
  batch: optionNames<CallOptions & Expiry>(
    'batch as a whole',
    { ...CALL, ttl: true },
    {
      ...STORES,
      instead: 'put ifVersion or ifAbsent on each operation',
    },
  ),
  operation: optionNames(
    'an operation of batch',
    { type: true, key: true, value: true, ttl: true, ...CONDITIONS },
    { ...STORES, isRecord: true },
  ),
  transaction: optionNames<TransactionOptions>('transaction', { ...CALL, retries: true }, USE_READ),
  txGet: optionNames('tx.get', {}, USE_READ),
  txPut: optionNames<Expiry>('tx.put', { ttl: true }, { ...USE_READ, ...STORES }),
  txDel: optionNames('tx.del', {}, USE_READ),
  txRange: optionNames('tx.range', { ...BOUNDS, ...ORDER }, USE_READ),
  range: optionNames<RangeOptions>('range', RANGE),
  keys: optionNames<RangeOptions>('keys', RANGE),
  page: optionNames<RangeOptions>('page', RANGE),
  // Any option that is ignored might have been meant to narrow the deletion.
  deleteRange: optionNames<DeleteRangeOptions>(
    'deleteRange',
    { ...BOUNDS, unbounded: true, ...CALL },
    { ...USE_BATCH, others: 'refuse' },
  ),
  count: optionNames<CountOptions>('count', { ...BOUNDS, ...READ }),
  aggregate: optionNames<AggregateOptions>('aggregate', { ...BOUNDS, ...READ, field: true }),
  status: optionNames<CallOptions>('status', CALL),
  snapshot: optionNames<SnapshotOptions>('snapshot', { ...BOUNDS, ...CALL, ttl: true }),
  snapshotGet: optionNames<CallOptions>("a snapshot's get", CALL),
  snapshotRange: optionNames<SnapshotRangeOptions>("a snapshot's range", { ...BOUNDS, ...ORDER, ...CALL }, REFUSES),
  snapshotCount: optionNames("a snapshot's count", { ...BOUNDS, ...CALL }),
  snapshotAggregate: optionNames("a snapshot's aggregate", { ...BOUNDS, ...CALL, field: true }),
  estimate: optionNames<EstimateOptions>('estimate', { ...BOUNDS, ...CALL }),
  quantiles: optionNames<EstimateOptions>('quantiles', { ...BOUNDS, ...CALL }),
  createIndex: optionNames<CreateIndexOptions>(
    'createIndex',
    { ...CALL, prefix: true, fields: true, text: true, unique: true, onProgress: true },
    REFUSES,
  ),
  indexes: optionNames<CallOptions>('indexes', CALL),
  dropIndex: optionNames<CallOptions>('dropIndex', CALL),
  query: optionNames<QueryOptions>('query', QUERY, REFUSES),
  queryPage: optionNames<QueryOptions>('queryPage', QUERY, REFUSES),
  search: optionNames<SearchOptions>('search', { ...CALL, limit: true }, REFUSES),
}
