import {
  type Aggregate,
  checkField,
  contains,
  intersect,
  invalid,
  type Pair,
  quotedKey,
  rowValue,
  SNAPSHOT_LIFE_MS_MAX,
} from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { encodeKeys, type Encodings, spanOf } from '../input/encoding.js'
import { type Entry, entryOf } from '../input/entry.js'
import { checkOptions, SNAPSHOT_TAG } from '../input/option-names.js'
import {
  type Bounds,
  type CallOptions,
  flagOf,
  type KeyInput,
  limitOf,
  type SnapshotOptions,
  type SnapshotRangeOptions,
  ttlOf,
} from '../input/options.js'
import { RowIterator } from '../query/row-iterator.js'
import { scanPages } from '../query/scan.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Moment } from './moment.js'

const DEFAULT_TTL_MS = 300_000

export function snapshotLifeOf(options: SnapshotOptions): number {
  const lifeMs = ttlOf(options) ?? DEFAULT_TTL_MS
  if (lifeMs > SNAPSHOT_LIFE_MS_MAX) throw invalid("a snapshot's ttl is at most an hour")
  return lifeMs
}

/** Some keys as they were at one moment, from `db.snapshot`. Its scans and totals stay within its bounds. */
export class Snapshot<V = string, K = string> {
  readonly #session: Session
  readonly #moment: Moment
  readonly #encodings: Encodings<V, K>
  readonly #call: (options: CallOptions) => Call

  get [Symbol.toStringTag](): string {
    return SNAPSHOT_TAG
  }

  constructor(session: Session, moment: Moment, encodings: Encodings<V, K>, call: (options: CallOptions) => Call) {
    this.#session = session
    this.#moment = moment
    this.#encodings = encodings
    this.#call = call
  }

  /**
   * The value that the key had, or undefined. A key outside the snapshot is refused.
   * @example await snapshot.get('account/1')
   */
  async get(key: KeyInput, options: CallOptions = {}): Promise<V | undefined> {
    return (await this.getMany([key], options))[0]
  }

  /** @example const [from, to] = await snapshot.getMany(['account/1', 'account/2']) */
  async getMany(keys: Iterable<KeyInput>, options: CallOptions = {}): Promise<(V | undefined)[]> {
    checkOptions(options, NAMES.snapshotGet)
    const encoded = encodeKeys(keys)
    const outside = encoded.find((key) => !contains(this.#moment.span, key))
    if (outside !== undefined) throw invalid(`the key ${quotedKey(outside)} lies outside the snapshot`)
    const rows = await this.#moment.getMany(encoded, () => this.#call(options))
    return rows.map((row) => row && this.#encodings.decodeValue(rowValue(row)))
  }

  /** @example for await (const { key, value } of snapshot.range({ reverse: true })) console.log(key, value) */
  range(options: SnapshotRangeOptions = {}): AsyncGenerator<Entry<V, K>, void, undefined> {
    return new RowIterator(this.#pages(options, false), (row) => entryOf(this.#encodings, row), options?.signal)
  }

  /** Like `range`, without fetching the values. */
  keys(options: SnapshotRangeOptions = {}): AsyncGenerator<K, void, undefined> {
    return new RowIterator(this.#pages(options, true), ([key]) => this.#encodings.decodeKey(key), options?.signal)
  }

  /** It reads every row, so it takes longer than `db.count`. */
  async count(options: Bounds & CallOptions = {}): Promise<number> {
    checkOptions(options, NAMES.snapshotCount)
    return (await this.#moment.aggregate(spanOf(options), undefined, () => this.#call(options))).skipped
  }

  /** @example const { sum } = await snapshot.aggregate({ field: 'balance' }) */
  async aggregate(options: Bounds & CallOptions & { field: string }): Promise<Aggregate> {
    checkOptions(options ?? {}, NAMES.snapshotAggregate)
    checkField(options?.field)
    return this.#moment.aggregate(spanOf(options), options.field, () => this.#call(options))
  }

  /** Lets the peers free what only this snapshot needs. */
  close(): Promise<void> {
    return this.#moment.close()
  }

  async *#pages(options: SnapshotRangeOptions, keysOnly: boolean): AsyncGenerator<Pair[], void, undefined> {
    checkOptions(options, NAMES.snapshotRange)
    this.#moment.checkOpen()
    const span = intersect(this.#moment.span, spanOf(options))
    const scan = { span, reverse: flagOf('reverse', options.reverse), limit: limitOf(options), keysOnly }
    yield* scanPages(
      this.#session,
      scan,
      this.#moment.pageReader(() => this.#call(options)),
    )
  }
}
