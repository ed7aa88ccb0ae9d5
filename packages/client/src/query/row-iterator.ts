import { aborted, type Pair } from '@rangewave/protocol'

type Pages<Row> = AsyncGenerator<Row[], void, undefined>

/** What the runtime gives every async iterator, such as `Symbol.asyncDispose`. */
const ASYNC_ITERATOR: object = Object.getPrototypeOf(Object.getPrototypeOf(async function* () {}.prototype)) as object

/** Gives a scan's rows one by one. It behaves as a generator would, for one promise a row where that takes three. */
export class RowIterator<T, Row extends object = Pair> implements AsyncGenerator<T, void, undefined> {
  #rows: Row[] = []
  #next = 0
  /** The last call that had to wait. Later ones go after it. */
  #waiting: Promise<unknown> | undefined
  readonly #pages: Pages<Row>
  readonly #decode: (row: Row) => T
  readonly #signal: AbortSignal | undefined
  readonly #interrupt: (() => void) | undefined

  static {
    Object.setPrototypeOf(this.prototype, ASYNC_ITERATOR)
  }

  /** `interrupt` must make `pages` end, if they might otherwise keep `return` waiting for good. */
  constructor(pages: Pages<Row>, decode: (row: Row) => T, signal: AbortSignal | undefined, interrupt?: () => void) {
    this.#interrupt = interrupt
    this.#pages = pages
    this.#decode = decode
    this.#signal = signal
  }

  next(): Promise<IteratorResult<T, void>> {
    const row = this.#waiting ? undefined : this.#rows[this.#next]
    return row ? this.#take(row) : this.#inTurn(() => this.#turnPage())
  }

  return(): Promise<IteratorResult<T, void>> {
    this.#interrupt?.()
    return this.#inTurn(() => this.#end())
  }

  throw(error: unknown): Promise<IteratorResult<T, void>> {
    this.#interrupt?.()
    return this.#inTurn(() => this.#fail(error))
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #take(row: Row): Promise<IteratorResult<T, void>> {
    this.#next++
    try {
      if (this.#signal?.aborted) throw aborted(this.#signal)
      return Promise.resolve({ done: false, value: this.#decode(row) })
    } catch (error) {
      return this.#fail(error)
    }
  }

  async #turnPage(): Promise<IteratorResult<T, void>> {
    for (;;) {
      const row = this.#rows[this.#next]
      if (row) return this.#take(row)
      const page = await this.#pages.next()
      if (page.done) return this.#end()
      this.#rows = page.value
      this.#next = 0
    }
  }

  async #end(): Promise<IteratorResult<T, void>> {
    this.#rows = []
    await this.#pages.return()
    return { done: true, value: undefined }
  }

  async #fail(error: unknown): Promise<never> {
    await this.#end()
    throw error
  }

  #inTurn(step: () => Promise<IteratorResult<T, void>>): Promise<IteratorResult<T, void>> {
    const result = (this.#waiting ? this.#waiting.then(step, step) : step()).finally(() => {
      if (this.#waiting === result) this.#waiting = undefined
    })
    this.#waiting = result
    return result
  }
}
