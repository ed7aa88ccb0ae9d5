import { type Cursor, CURSOR_PAGE_BYTES, type Pair, RangewaveError, schema, type Span } from '@rangewave/protocol'
import type { AbstractSnapshot } from 'abstract-level'
import type { Level } from 'level'

const PAGE_PAIRS_MAX = 10_000
const PAGE_FILL = 0.9

/** The hook under `nextv`, which unlike it does not cut `size` down to the iterator's limit. */
interface RawIterator {
  _nextv(size: number, options: object): Promise<Pair[]>
}

/**
 * LevelDB steps over a block that it cannot read, and classic-level reports that only when an iterator ends. So each page
 * is read from one snapshot by an iterator of its own, which is run to its end. Where a page's size stops it sooner, a
 * second one counts the same keys. So no page is given with rows left out.
 */
export class LevelCursor implements Cursor {
  private readonly snapshot: AbstractSnapshot
  private bounds: { gte?: string; gt?: string; lt: string }
  private ended = false
  /** As many rows like the last as stay below a page's size, so that most pages need no second iterator. */
  private pairsMax = PAGE_PAIRS_MAX

  constructor(
    private readonly db: Level<string, Buffer>,
    { lo, hi }: Span,
    private readonly reverse: boolean,
    private readonly keysOnly: boolean,
    /** Keeps the database open until a read has ended. */
    private readonly reading: <T>(read: () => Promise<T>) => Promise<T>,
    /** A view's, which stays open after the cursor. */
    private readonly shared?: AbstractSnapshot,
  ) {
    this.snapshot = shared ?? db.snapshot()
    this.bounds = { gte: lo, lt: hi }
  }

  next(pairsMax: number): Promise<Pair[]> {
    return this.ended ? Promise.resolve([]) : this.reading(() => this.readPage(Math.min(pairsMax, this.pairsMax)))
  }

  close(): Promise<void> {
    return this.shared ? Promise.resolve() : this.snapshot.close()
  }

  private async readPage(limit: number): Promise<Pair[]> {
    const { bounds, reverse } = this
    const pairs = await this.read({ ...bounds, limit, values: !this.keysOnly, highWaterMarkBytes: CURSOR_PAGE_BYTES })
    if (this.keysOnly) for (const pair of pairs) pair[1] = schema.NO_BYTES
    const last = pairs.at(-1)?.[0]
    let bytes = 0
    // A character takes up to two bytes, so this errs toward a page that was cut by its size.
    for (const [key, value] of pairs) bytes += 2 * key.length + value.length
    if (last !== undefined && bytes > CURSOR_PAGE_BYTES) {
      const covered = reverse ? { gte: last, lt: bounds.lt } : { ...bounds, lte: last }
      const keysOnly = { limit: pairs.length + 1, values: false, highWaterMarkBytes: 2 ** 31 }
      const { length } = await this.read({ ...covered, ...keysOnly })
      if (length !== pairs.length) throw new RangewaveError('UNAVAILABLE', 'a table could not be read for a moment')
    } else this.ended = pairs.length < limit
    const fitting = Math.floor((PAGE_FILL * CURSOR_PAGE_BYTES * pairs.length) / (bytes + 1))
    this.pairsMax = Math.max(1, Math.min(PAGE_PAIRS_MAX, fitting))
    if (last !== undefined) this.bounds = reverse ? { ...bounds, lt: last } : { gt: last, lt: bounds.lt }
    return pairs
  }

  private async read(options: { limit: number } & Record<string, unknown>): Promise<Pair[]> {
    const iterator = this.db.iterator({ ...options, reverse: this.reverse, snapshot: this.snapshot })
    try {
      return await (iterator as unknown as RawIterator)._nextv(options.limit + 1, {})
    } finally {
      await iterator.close()
    }
  }
}
