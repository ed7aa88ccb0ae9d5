import {
  compareKeys,
  contains,
  edge,
  END,
  EVERYTHING,
  intersect,
  type Key,
  maxKey,
  overlaps,
  type Side,
  slice,
  type Span,
  START,
} from '../base/keys.js'
import type { BatchSize } from '../base/limits.js'
import { sizeOf } from '../range/row.js'
import { pagesOf, prefixed, readAll, type Table } from '../range/table.js'
import {
  boundaryAfter,
  bytesOf,
  type ReadWriteSet,
  clip,
  type Extent,
  extentOf,
  extentsOf,
  boundingSpanOf,
  keysOf,
  packRwSet,
  spanOfKey,
  unpackRwSet,
} from './read-write-set.js'
import { conflict, type LockSpans, lockSpansOf } from './lock-spans.js'
import { Decision, type OpenCommits, Part } from './messages.js'

/** A prepared part. Until it is resolved, it is a lock on its lock spans. */
export interface PreparedPart extends Span {
  id: string
  anchor: Key
  rwSet: ReadWriteSet
  version?: number | undefined
  lockSpans: LockSpans
  size: BatchSize
}

/** A range's prepared parts and decision records. All are in memory too, and the parts of one commit are disjoint. */
export class Commits {
  private readonly preparedByKey = new Map<string, PreparedPart>()
  private readonly decisionsById = new Map<string, Decision>()
  private readonly partTable: Table
  private readonly decisionTable: Table

  constructor(table: Table) {
    this.partTable = prefixed(table, 'p')
    this.decisionTable = prefixed(table, 'd')
  }

  async load(): Promise<void> {
    // Page by page, since indexing a large commit in one tick would keep heartbeats waiting.
    for await (const page of pagesOf(this.partTable.scan(EVERYTHING, false))) {
      for (const [, part] of page) this.index(Part.decode(part))
    }
    for (const [id, decision] of await readAll(this.decisionTable))
      this.decisionsById.set(id, Decision.decode(decision))
  }

  /** Whether any part is prepared here. If not, reads and writes skip all lock checks. */
  get hasLocks(): boolean {
    return this.preparedByKey.size > 0
  }

  get isEmpty(): boolean {
    return !this.hasLocks && this.decisionsById.size === 0
  }

  held(): PreparedPart[] {
    return [...this.preparedByKey.values()]
  }

  partsOf(id: string): PreparedPart[] {
    return this.held().filter((held) => held.id === id)
  }

  /** The boundary up to which a commit's parts that begin below `end` are prepared, as far as this range can tell. */
  reached(id: string, end: Key): Key {
    return this.partsOf(id).reduce((reached, { lo, hi }) => (lo < end ? maxKey(reached, hi) : reached), START)
  }

  /** The parts of other commits that stand in a request's way. */
  blockers(lockSpans: LockSpans, ownId?: string): PreparedPart[] {
    return this.held().filter((held) => held.id !== ownId && conflict(held.lockSpans, lockSpans))
  }

  hold(part: Part): void {
    // The part may share memory with a whole log entry.
    const encoded = Part.encode(part)
    this.partTable.put(storageKey(part), encoded)
    this.index(Part.decode(encoded))
  }

  drop(held: PreparedPart): void {
    this.partTable.delete(storageKey(held))
    this.preparedByKey.delete(storageKey(held))
  }

  decision(id: string): Decision | undefined {
    return this.decisionsById.get(id)
  }

  decisions(): Decision[] {
    return [...this.decisionsById.values()]
  }

  record(decision: Decision): void {
    this.decisionsById.set(decision.id, decision)
    this.decisionTable.put(decision.id, Decision.encode(decision))
  }

  erase(id: string): void {
    if (this.decisionsById.delete(id)) this.decisionTable.delete(id)
  }

  /** Where to cut `span`, from one side, so that what lies there takes about `bytesMax`. Undefined if all fits. */
  boundaryWithin(span: Span, side: Side, bytesMax: number): Key | undefined {
    const extents: Extent[] = this.decisionsIn(span).map(({ anchor, parts }) => ({
      ...spanOfKey({ key: anchor }),
      bytes: bytesOf([{ lo: anchor, hi: anchor }, ...parts].map(extentOf)),
    }))
    const inward = side === 'left' ? 1 : -1
    const parts = this.heldIn(span).sort((a, b) => inward * compareKeys(edge(a, side), edge(b, side)))
    let bytes = bytesOf(extents)
    let bound: Key | undefined
    for (const held of parts) {
      // Further parts can only bring the boundary nearer, so those that lie wholly beyond it are never looked into.
      if (bytes >= bytesMax) bound ??= boundaryAfter(extents, side, bytesMax)
      if (bound !== undefined && !overlaps(held, slice(EVERYTHING, side, bound))) break
      const inside = extentsOf(clip(held.rwSet, span))
      if (inside[0]) inside[0].bytes += held.anchor.length + extentOf(held).bytes
      extents.push(...inside)
      bytes += bytesOf(inside)
    }
    return boundaryAfter(extents, side, bytesMax)
  }

  /** In the same order on every replica. */
  within(span: Span): OpenCommits {
    const ordered = this.heldIn(span).sort((a, b) => compareKeys(storageKey(a), storageKey(b)))
    return { parts: ordered.flatMap((held) => partWithin(held, span) ?? []), decisions: this.decisionsIn(span) }
  }

  /** Takes out what lies in `span`, for a piece. A part that crosses its boundary is cut there. */
  extract(span: Span): OpenCommits {
    const given = this.within(span)
    for (const { id } of given.decisions) this.erase(id)
    for (const held of this.heldIn(span)) {
      this.drop(held)
      const kept = [partWithin(held, { lo: START, hi: span.lo }), partWithin(held, { lo: span.hi, hi: END })]
      for (const part of kept) if (part) this.hold(part)
    }
    return given
  }

  take({ parts, decisions }: OpenCommits): void {
    for (const part of parts) this.hold(part)
    for (const decision of decisions) this.record(decision)
  }

  private heldIn(span: Span): PreparedPart[] {
    return this.held().filter((held) => overlaps(held, span))
  }

  private decisionsIn(span: Span): Decision[] {
    const inside = this.decisions().filter(({ anchor }) => contains(span, anchor))
    return inside.sort((a, b) => compareKeys(a.id, b.id))
  }

  private index({ id, anchor, lo, hi, version, rwSet: packed }: Part): void {
    const rwSet = unpackRwSet(packed)
    const held = { id, anchor, lo, hi, version, rwSet, lockSpans: lockSpansOf(rwSet), size: sizeOf(keysOf(rwSet)) }
    this.preparedByKey.set(storageKey(held), held)
  }
}

function storageKey({ id, lo }: { id: string; lo: Key }): string {
  return `${id}/${lo}`
}

/** The share of a part that lies in `span`, or undefined if there is none. */
export function partWithin(whole: Omit<PreparedPart, 'lockSpans' | 'size'>, span: Span): Part | undefined {
  const rwSet = clip(whole.rwSet, intersect(whole, span))
  const boundingSpan = boundingSpanOf(rwSet)
  const { id, anchor, version } = whole
  return boundingSpan && { id, anchor, version, ...boundingSpan, rwSet: packRwSet(rwSet) }
}
