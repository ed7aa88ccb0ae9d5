import {
  compareKeys,
  contains,
  type Cursor,
  departing,
  getEach,
  intersect,
  isEmpty,
  type Key,
  keyAfter,
  type Pair,
  RangeContents,
  type RangeTable,
  readSome,
  schema,
  type Span,
  type Table,
  unpackPairs,
  type Values,
} from '@rangewave/protocol'
import { ChangeSet } from '../store/change-set.js'
import { applyEntry } from './applier.js'
import type { Replica } from './replica.js'

/** Changes that stay in memory, over a table that is left as it is. */
export class Scratch implements RangeTable {
  constructor(
    private base: Table,
    private changes = new ChangeSet(),
  ) {}

  /** Each half goes on with changes of its own, and reads only within its bounds. */
  divide(): Scratch {
    this.base = new Scratch(this.base, this.changes)
    this.changes = new ChangeSet()
    return new Scratch(this.base)
  }

  get(key: string): Uint8Array | undefined {
    const change = this.changes.get(key)
    return change === undefined ? this.base.get(key) : (change ?? undefined)
  }

  getMany(keys: readonly string[], bytesMax: number): Values {
    return getEach(this, keys, bytesMax)
  }

  put(key: string, value: Uint8Array): void {
    this.changes.set(key, value)
  }

  delete(key: string): void {
    this.changes.set(key, null)
  }

  scan(span: Span, reverse: boolean): Cursor {
    return this.changes.overlay(this.base.scan(span, reverse), span, reverse)
  }
}

/**
 * What a replica would hold if its whole log had committed, since the tail may hold acknowledged writes: its range, and
 * then any that the tail splits off. The replica is not changed.
 */
export async function replayLog(replica: Replica): Promise<RangeContents[]> {
  const { range, state } = replica
  const { log } = replica.raft
  replica.settle()
  const entries = state.applied < log.lastIndex ? log.read(state.applied + 1, Infinity) : []
  const contents = await RangeContents.load(new Scratch(range.table))
  const parts = [contents]
  for (const entry of entries) {
    const applied = applyEntry(contents, entry)
    if (applied instanceof Promise) (await applied)()
    if (contents.splitOff) parts.push(contents.splitOff)
    contents.splitOff = undefined
  }
  return parts
}

/**
 * About `bytesMax` of the rows in a span, with those in the outbox, and each with any time that it has left. It gives all that
 * lie below `reached`.
 */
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
  const last = read?.last
  const reached = last !== undefined ? keyAfter(last) : read ? own.hi : span.hi
  const outbox = unpackPairs(contents.readOutbox()?.rows ?? schema.NO_BYTES)
  const released = outbox.filter(([key]) => contains({ lo: span.lo, hi: reached }, key))
  return {
    rows: [...departing(contents.state, read?.pairs ?? []), ...released].sort(([a], [b]) => compareKeys(a, b)),
    reached,
  }
}
