import { asBuffer, contains, hasCode, type Key, keyAfter, type Span, toKey } from '@rangewave/protocol'
import { AbstractIterator, type AbstractSnapshot } from 'abstract-level'
import type { ByteClient } from '../api/client.js'
import { keepAlive } from '../system/keep-alive.js'
import { boundsOf, type LevelRange, type Namespace } from './namespace.js'
import { type LevelSource, sourceOf } from './snapshot.js'

export interface IteratorOptions extends LevelRange {
  values?: boolean
  snapshot?: AbstractSnapshot | undefined
  signal?: AbortSignal | undefined
}

type Row = Uint8Array | { key: Uint8Array; value: Uint8Array }

type LevelEntry = [key: Buffer, value: Buffer | undefined]

/** Code for Level often seeks and reads a row or two, which should not cost a whole page. */
const FIRST_ROWS_MAX = 64

/** A scan that knows what it has left, so that it can start again after a seek or a failure. */
export class RangewaveIterator<Database> extends AbstractIterator<Database, Buffer, Buffer> {
  readonly #client: ByteClient
  readonly #namespace: Namespace
  readonly #options: IteratorOptions
  readonly #whole: Span
  #rest: Span
  #rows: AsyncGenerator<Row, void> | undefined

  constructor(db: Database, client: ByteClient, namespace: Namespace, options: IteratorOptions) {
    super(db, options)
    this.#client = client
    this.#namespace = namespace
    this.#options = options
    this.#rest = this.#whole = namespace.span(options)
  }

  _next(): Promise<LevelEntry | undefined> {
    return keepAlive(this.#readOne())
  }

  _nextv(size: number): Promise<LevelEntry[]> {
    return keepAlive(this.#readMany(size))
  }

  /** As in LevelDB, a target outside the iterator's range ends it. */
  _seek(target: Buffer): void {
    const { lo, hi } = this.#whole
    const key = this.#namespace.stored(target)
    const from = this.#options.reverse ? { lo, hi: keyAfter(key) } : { lo: key, hi }
    this.#rest = contains(this.#whole, key) ? from : { lo, hi: lo }
    this.#rows = undefined
  }

  async #readOne(): Promise<LevelEntry | undefined> {
    try {
      const { done, value: row } = await (this.#rows ??= this.#read()).next()
      if (done) return undefined
      const [key, value] = row instanceof Uint8Array ? [toKey(row)] : [toKey(row.key), asBuffer(row.value)]
      this.#rest = this.#past(key)
      return [this.#namespace.levelKey(key), value]
    } catch (error) {
      this.#rows = undefined
      if (!hasCode(error, 'ABORTED')) throw error
      throw Object.assign(new Error(error.message, { cause: error }), { name: 'AbortError', code: 'LEVEL_ABORTED' })
    }
  }

  /** A call that fails gives none of the rows that it has read, so the next call must start where this one did. */
  async #readMany(size: number): Promise<LevelEntry[]> {
    const rest = this.#rest
    const entries: LevelEntry[] = []
    try {
      for (let entry; entries.length < size && (entry = await this.#readOne());) entries.push(entry)
      return entries
    } catch (error) {
      this.#rest = rest
      throw error
    }
  }

  #past(key: Key): Span {
    const { lo, hi } = this.#whole
    return this.#options.reverse ? { lo, hi: key } : { lo: keyAfter(key), hi }
  }

  async *#read(): AsyncGenerator<Row, void> {
    const source = await sourceOf(this.#client, this.#options)
    const wanted = this.limit - this.count
    const first = wanted === Infinity ? FIRST_ROWS_MAX : wanted
    let given = 0
    for await (const row of this.#scan(source, first)) {
      given++
      yield row
    }
    if (given === first && wanted === Infinity) yield* this.#scan(source, Infinity)
  }

  #scan(source: LevelSource, limit: number): AsyncGenerator<Row, void> {
    const { reverse, signal, values } = this.#options
    const options = { ...boundsOf(this.#rest), reverse, limit, signal }
    return values === false ? source.keys(options) : source.range(options)
  }
}
