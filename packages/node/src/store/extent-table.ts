/**
 * A replica's table. Its rows lie in a short list of extents, each a span of keys in some space, and all else in its own
 * space. A split clips the list for both halves, and so moves no row.
 *
 * Invariant: no two replicas on a peer have the same keys of the same space. So none ever waits for another, however far
 * apart their logs are.
 */
import {
  type Cursor,
  END,
  getEach,
  intersect,
  invariant,
  isEmpty,
  type Key,
  KEYED_PREFIXES,
  type Pair,
  prefixed,
  type RangeContents,
  type RangeTable,
  type Span,
  START,
  type Table,
  type Values,
  type View,
} from '@rangewave/protocol'
import { contentsPrefix } from './layout.js'
import type { Extent } from './replica-record.js'

/** Keys of the table that are stored under one prefix. */
interface Run extends Span {
  prefix: string
}

export class ExtentTable implements RangeTable {
  /** In order. They tile the table's keys. */
  private runs: Run[]

  /** `extents` tile the users' keys, each up to its `hi`. With none, every row is in `space`. */
  constructor(
    private readonly store: Table,
    private readonly allocate: () => string,
    readonly space: string,
    public extents: Extent[] = [],
  ) {
    this.runs = runsOf(space, extents)
  }

  get(key: string): Uint8Array | undefined {
    return this.store.get(this.storedKey(key))
  }

  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values> {
    return this.store.getMany(
      keys.map((key) => this.storedKey(key)),
      bytesMax,
    )
  }

  put(key: string, value: Uint8Array): void {
    this.store.put(this.storedKey(key), value)
  }

  delete(key: string): void {
    this.store.delete(this.storedKey(key))
  }

  /** Every run's cursor is opened now, so that together they read one moment. */
  scan(span: Span, reverse: boolean): Cursor {
    const cursors = this.runsIn(span).map((run) => prefixed(this.store, run.prefix).scan(run, reverse))
    return cursors.length === 1 && cursors[0] ? cursors[0] : chained(reverse ? cursors.reverse() : cursors)
  }

  /** The new space has the right half's state, and for each half the keys that it may adopt beyond the boundary. */
  divide(key: Key): ExtentTable {
    const space = this.allocate()
    const whole = this.extents.length > 0 ? this.extents : [{ hi: END, space: this.space }]
    const above = whole.filter(({ hi }) => hi > key)
    const across = whole.find(({ hi }) => hi >= key)
    invariant(across, 'extents tile the keys')
    this.extents = [...whole.filter(({ hi }) => hi < key), { hi: key, space: across.space }, { hi: END, space }]
    this.runs = runsOf(this.space, this.extents)
    return new ExtentTable(this.store, this.allocate, space, [{ hi: key, space }, ...above])
  }

  /** This table as a view of the store has it. It cannot be changed. */
  within(view: View): Table {
    const refuse = (): never => {
      throw new Error('a view is only read')
    }
    const store: Table = {
      get: (key) => view.get(key),
      getMany: (keys, bytesMax) => getEach(view, keys, bytesMax),
      scan: (span, reverse) => view.scan(span, reverse),
      put: refuse,
      delete: refuse,
    }
    return new ExtentTable(store, refuse, this.space, this.extents)
  }

  storedKey(key: string): string {
    for (const { hi, prefix } of this.runs) if (hi === END || key < hi) return prefix + key
    invariant(false, 'runs tile the table')
  }

  /** Where some keys of the table lie in the store. */
  storedSpans(span: Span): Span[] {
    return this.runsIn(span).map(({ lo, hi, prefix }) => ({ lo: prefix + lo, hi: prefix + hi }))
  }

  private runsIn(span: Span): Run[] {
    return this.runs.map((run) => ({ ...intersect(run, span), prefix: run.prefix })).filter((run) => !isEmpty(run))
  }
}

export function tableOf({ table }: RangeContents): ExtentTable {
  invariant(table instanceof ExtentTable, "a replica's table has extents")
  return table
}

function runsOf(ownSpace: string, extents: readonly Extent[]): Run[] {
  const runs: Run[] = []
  const extend = (hi: string, space: string): void => {
    const [last, prefix] = [runs.at(-1), contentsPrefix(space)]
    if (last?.prefix === prefix) last.hi = hi
    else runs.push({ lo: last?.hi ?? START, hi, prefix })
  }
  for (const kind of KEYED_PREFIXES) {
    extend(kind, ownSpace)
    for (const { hi, space } of extents) extend(kind + hi, space)
  }
  extend(END, ownSpace)
  return runs
}

function chained(cursors: readonly Cursor[]): Cursor {
  let at = 0
  return {
    async next(pairsMax): Promise<Pair[]> {
      for (let cursor; (cursor = cursors[at]); at++) {
        const page = await cursor.next(pairsMax)
        if (page.length > 0) return page
      }
      return []
    },
    async close() {
      await Promise.all(cursors.map((cursor) => cursor.close()))
    },
  }
}
