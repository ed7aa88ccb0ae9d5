import {
  ABSENT,
  checkValue,
  invalid,
  type Key,
  keyAfter,
  type Mutation,
  type Pair,
  RangewaveError,
  rowValue,
  rowVersion,
  type Span,
  spanOfKey,
} from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { encodeKey, type Encodings, spanOf } from '../input/encoding.js'
import { checkOptions, checkStrayOptions } from '../input/option-names.js'
import { type Bounds, type Expiry, flagOf, type KeyInput, limitOf, type RangeOptions, ttlOf } from '../input/options.js'
import { type Call, checkTimeLeft, checkUpgraded } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import type { TransactionBuffer } from './buffer.js'
import type { RowSource } from './snapshot-reads.js'

export type TransactionRangeOptions = Bounds & Pick<RangeOptions, 'reverse' | 'limit'>

/** What a transaction borrows from its client. One `call` spans all of its runs. */
export interface TransactionContext<V, K> {
  session: Session
  writer: Writer
  encodings: Encodings<V, K>
  call: Call
  rows: RowSource
}

/** What the callback of `transaction` reads and writes through. Reads may run concurrently, and see its own writes. */
export class Transaction<V = string, K = string> {
  readonly #context: TransactionContext<V, K>
  readonly #buffer: TransactionBuffer
  readonly #hasEnded: () => boolean

  constructor(context: TransactionContext<V, K>, buffer: TransactionBuffer, hasEnded: () => boolean) {
    this.#context = context
    this.#buffer = buffer
    this.#hasEnded = hasEnded
  }

  /**
   * The key's value, or undefined.
   * @example const [from, to] = await Promise.all([tx.get('account/1'), tx.get('account/2')])
   */
  get(key: KeyInput): Promise<V | undefined>
  async get(key: KeyInput, stray?: unknown): Promise<V | undefined> {
    checkStrayOptions(stray, NAMES.txGet)
    const encoded = encodeKey(key)
    this.#open().asked(spanOfKey({ key: encoded }))
    const { value } = this.#open().written(encoded) ?? (await this.#fetch(encoded))
    return value && this.#context.encodings.decodeValue(value)
  }

  /**
   * Takes effect when the transaction commits.
   * @example tx.put('account/1', '90')
   */
  put(key: KeyInput, value: V, options?: Expiry): void {
    checkStrayOptions(options, NAMES.txPut)
    const ttlMs = ttlOf(options ?? {})
    if (ttlMs !== undefined) checkUpgraded(this.#context.session, 'a ttl')
    const encoded = this.#context.encodings.encodeValue(value)
    checkValue(encoded)
    this.#open().write(encodeKey(key), encoded, ttlMs)
  }

  /**
   * Takes effect when the transaction commits.
   * @example tx.del('account/2')
   */
  del(key: KeyInput): void
  del(key: KeyInput, stray?: unknown): void {
    checkStrayOptions(stray, NAMES.txDel)
    this.#open().write(encodeKey(key), undefined)
  }

  /**
   * Rows in byte order, with the writes made before the loop began. The transaction commits only if no row
   * has come, gone or changed in the stretch that the loop got through.
   * @example for await (const { key, value } of tx.range({ prefix: 'account/' })) total += Number(value)
   */
  async *range(options: TransactionRangeOptions = {}): AsyncGenerator<{ key: K; value: V }, void, undefined> {
    checkOptions(options, NAMES.txRange)
    const { decodeKey, decodeValue } = this.#context.encodings
    const span = spanOf(options)
    const reverse = flagOf('reverse', options.reverse)
    let left = limitOf(options)
    if (left === 0) return
    const own = this.#open().writtenIn(span)
    this.#buffer.asked(span)
    const rangeRead = this.#buffer.beginRangeRead(reverse ? span.hi : span.lo)
    for await (const { key, value, row } of this.#merge(span, reverse, left + own.length, own)) {
      if (row) this.#saw(key, row)
      if (row) rangeRead.rows++
      if (reverse) rangeRead.lo = key
      else rangeRead.hi = keyAfter(key)
      if (!value) continue
      yield { key: decodeKey(key), value: decodeValue(value) }
      if (--left === 0) return
      // Rows that are read after the end would never be validated.
      this.#open()
    }
    Object.assign(rangeRead, span)
  }

  /** Every key that is stored or written, with the value that the transaction sees, and its stored row. */
  async *#merge(
    span: Span,
    reverse: boolean,
    limit: number,
    own: Mutation[],
  ): AsyncGenerator<Mutation & { row?: Uint8Array }> {
    const stack = reverse ? own : own.reverse()
    const precedes = ({ key }: Mutation, [stored]: Pair): boolean => (reverse ? key > stored : key < stored)
    for await (const page of this.#context.rows.pages({ span, reverse, limit, keysOnly: false }, () => this.#call())) {
      for (const pair of page) {
        const [key, row] = pair
        for (let top; (top = stack.at(-1)) && precedes(top, pair); stack.pop()) yield top
        yield { key, row, value: stack.at(-1)?.key === key ? stack.pop()?.value : rowValue(row) }
      }
    }
    yield* stack.reverse()
  }

  async #fetch(key: Key): Promise<Mutation> {
    const row = await this.#context.rows.read(key, this.#call())
    this.#saw(key, row)
    return { key, value: row && rowValue(row) }
  }

  #saw(key: Key, row: Uint8Array | undefined): void {
    // Nothing can depend on a read that the callback did not wait for.
    if (this.#hasEnded() || this.#buffer.saw(key, row ? rowVersion(row) : ABSENT)) return
    throw new RangewaveError('CONFLICT', 'a key changed while the transaction was reading it')
  }

  #call(): Call {
    checkTimeLeft(this.#context.session, this.#context.call)
    return this.#context.call
  }

  #open(): TransactionBuffer {
    if (this.#hasEnded()) throw invalid('the transaction has ended; await all of its work inside the callback')
    return this.#buffer
  }
}
