import {
  compareKeys,
  contains,
  type Cursor,
  intersect,
  isEmpty,
  type Key,
  keyAfter,
  type Pair,
  RangeContents,
  readSome,
  schema,
  type Span,
  type Table,
  unpackPairs,
} from '@rangewave/protocol'
import { overlaidCursor } from '../store/overlaid-cursor.js'
import { applyEntry } from './applier.js'
import type { Replica } from './replica.js'

/** Changes that stay in memory, over a table that is left as it is. */
export class Scratch implements Table {
  private readonly changes = new Map<string, Uint8Array | undefined>()

  constructor(private readonly base: Table) {}

  get(key: string): Uint8Array | undefined {
    return this.changes.has(key) ? this.changes.get(key) : this.base.get(key)
  }

  put(key: string, value: Uint8Array): void {
    this.changes.set(key, value)
  }

  delete(key: string): void {
    this.changes.set(key, undefined)
  }

  scan(span: Span, reverse: boolean): Cursor {
    return overlaidCursor(this.base.scan(span, reverse), [this.changes], span, reverse)
  }
}

/** What a replica would hold if its whole log had committed: the tail may hold acknowledged writes. It is not changed. */
export async function replayLog({ range, raft: { log }, state }: Replica): Promise<RangeContents> {
  const entries = state.applied < log.lastIndex ? log.read(state.applied + 1, Infinity) : []
  const contents = await RangeContents.load(new Scratch(range.table))
  for (const entry of entries) {
    const applied = applyEntry(contents, entry)
    if (applied instanceof Promise) (await applied)()
  }
  return contents
}

/** About `bytesMax` of the rows in a span, with those in the outbox. It gives all that lie below `reached`. */
export async function readRows(
  contents: RangeContents,
  span: Span,
  bytesMax: number,
): Promise<{ rows: Pair[]; reached: Key }> {
  const own = intersect(contents.state, {
    lo: span.lo,
    hi: contents.commits.boundaryWithin(span, 'left', bytesMax) ?? span.hi,
  })
  const read = isEmpty(own) ? undefined : await readSome(contents.rows.scan(own, false), Infinity, bytesMax)
  const last = read?.exhausted === false ? read.pairs.at(-1)?.[0] : undefined
  const reached = last !== undefined ? keyAfter(last) : read ? own.hi : span.hi
  const outbox = unpackPairs(contents.readOutbox()?.rows ?? schema.NO_BYTES)
  const released = outbox.filter(([key]) => contains({ lo: span.lo, hi: reached }, key))
  return { rows: [...(read?.pairs ?? []), ...released].sort(([a], [b]) => compareKeys(a, b)), reached }
}
