import { END, type Key, keyAfter, type Span } from '../base/keys.js'
import type { Cursor, Pair, Values } from '../base/ports.js'

/** Ordered storage in which a write is seen at once. The changes of one tick reach the disk together or not at all. */
export interface Table {
  get(key: string): Uint8Array | undefined
  /** As `Disk.getMany`. */
  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values>
  put(key: string, value: Uint8Array): void
  delete(key: string): void
  scan(span: Span, reverse: boolean): Cursor
}

/** The table of one replica. */
export interface RangeTable extends Table {
  /** Gives a table that has only this one's rows from `key` on. This one no longer has them. */
  divide(key: Key): RangeTable
}

export function prefixed(table: Table, prefix: string): Table {
  return table instanceof Prefixed ? new Prefixed(table.whole, table.prefix + prefix) : new Prefixed(table, prefix)
}

class Prefixed implements Table {
  constructor(
    readonly whole: Table,
    readonly prefix: string,
  ) {}

  get(key: string): Uint8Array | undefined {
    return this.whole.get(this.prefix + key)
  }

  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values> {
    return this.whole.getMany(
      keys.map((key) => this.prefix + key),
      bytesMax,
    )
  }

  put(key: string, value: Uint8Array): void {
    this.whole.put(this.prefix + key, value)
  }

  delete(key: string): void {
    this.whole.delete(this.prefix + key)
  }

  scan({ lo, hi }: Span, reverse: boolean): Cursor {
    const { prefix } = this
    const cursor = this.whole.scan({ lo: prefix + lo, hi: prefix + hi }, reverse)
    return {
      async next(pairsMax) {
        const pairs = await cursor.next(pairsMax)
        for (const pair of pairs) pair[0] = pair[0].slice(prefix.length)
        return pairs
      },
      close: () => cursor.close(),
    }
  }
}

/** `getMany`, for a table whose reads are never slow. */
export function getEach(table: Pick<Table, 'get'>, keys: readonly string[], bytesMax: number): Values {
  const values: Values = []
  let bytes = 0
  for (const key of keys) {
    const value = table.get(key)
    values.push(value)
    if ((bytes += value?.length ?? 0) >= bytesMax) break
  }
  return values
}

const PAGE_PAIRS_MAX = 1000

/** Reads a cursor to its end and closes it, also when the reader stops early. */
export async function* pagesOf(cursor: Cursor): AsyncGenerator<Pair[]> {
  try {
    for (let page; (page = await cursor.next(PAGE_PAIRS_MAX)).length > 0;) yield page
  } finally {
    await cursor.close()
  }
}

/** For a table that is known to be small. */
export async function readAll(table: Table): Promise<Pair[]> {
  const pairs: Pair[] = []
  for await (const page of pagesOf(table.scan({ lo: '', hi: END }, false))) pairs.push(...page)
  return pairs
}

/**
 * Reads at least one pair and stops at either limit, after the key `last`, or at the end, where there is no `last`. The pairs
 * that `keep` turns down count only toward `bytesMax`. Closes the cursor.
 */
export async function readSome(
  cursor: Cursor,
  pairsMax: number,
  bytesMax: number,
  keep?: (key: string, value: Uint8Array) => boolean,
): Promise<{ pairs: Pair[]; last: string | undefined }> {
  const pairs: Pair[] = []
  let [bytes, skipped] = [0, 0]
  try {
    for (;;) {
      const page = await cursor.next(Math.min(pairsMax - pairs.length + skipped, PAGE_PAIRS_MAX))
      if (page.length === 0) return { pairs, last: undefined }
      for (const pair of page) {
        if (!keep || keep(pair[0], pair[1])) pairs.push(pair)
        else skipped++
        bytes += pair[0].length + pair[1].length
        if (pairs.length >= pairsMax || bytes >= bytesMax) return { pairs, last: pair[0] }
      }
    }
  } finally {
    await cursor.close()
  }
}

/** The boundary up to which `readSome` has read a span, if it stopped after `last`. */
export function reachedBy(last: string | undefined, span: Span, reverse: boolean): string {
  return reverse ? (last ?? span.lo) : last === undefined ? span.hi : keyAfter(last)
}
