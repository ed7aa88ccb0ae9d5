import { type Cursor, CURSOR_PAGE_BYTES, type Pair, type Span } from '@rangewave/protocol'
import type { AbstractSnapshot } from 'abstract-level'
import type { Level } from 'level'

const PAGE_PAIRS_MAX = 10_000

/** The hook under `nextv`, which unlike it does not cut `size` down to the iterator's limit. */
interface RawIterator {
  _nextv(size: number, options: object): Promise<Pair[]>
}

/**
 * LevelDB steps over a block that it cannot read, and classic-level reports that only when an iterator ends. So each page
 * is read from one snapshot by an iterator of its own, which is run to its end: no page is given with rows left out.
 */
export class LevelCursor implements Cursor {
  private readonly snapshot: AbstractSnapshot
  private bounds: { gte?: string; gt?: string; lt: string }
  private ended = false

  constructor(
    private readonly db: Level<string, Buffer>,
    { lo, hi }: Span,
    private readonly reverse: boolean,
    /** Keeps the database open until a read has ended. */
    private readonly reading: <T>(read: () => Promise<T>) => Promise<T>,
  ) {
    this.snapshot = db.snapshot()
    this.bounds = { gte: lo, lt: hi }
  }

  next(pairsMax: number): Promise<Pair[]> {
    return this.ended ? Promise.resolve([]) : this.reading(() => this.readPage(Math.min(pairsMax, PAGE_PAIRS_MAX)))
  }

  close(): Promise<void> {
    return this.snapshot.close()
  }

  private async readPage(limit: number): Promise<Pair[]> {
    const pairs = await this.read(limit, true)
    let bytes = 0
    // A character takes up to two bytes, so this errs toward a page that was cut by its size.
    for (const [key, value] of pairs) bytes += 2 * key.length + value.length
    if (bytes > CURSOR_PAGE_BYTES) await this.read(pairs.length, false)
    else this.ended = pairs.length < limit
    const last = pairs.at(-1)?.[0]
    if (last !== undefined) this.bounds = this.reverse ? { ...this.bounds, lt: last } : { gt: last, lt: this.bounds.lt }
    return pairs
  }

  private async read(limit: number, values: boolean): Promise<Pair[]> {
    const { bounds, reverse, snapshot } = this
    const options = { ...bounds, reverse, snapshot, limit, keys: values, values, highWaterMarkBytes: CURSOR_PAGE_BYTES }
    const iterator = this.db.iterator(options)
    try {
      return await (iterator as unknown as RawIterator)._nextv(limit + 1, {})
    } finally {
      await iterator.close()
    }
  }
}
