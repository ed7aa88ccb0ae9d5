import { invalid, RangewaveError } from '../base/errors.js'
import {
  compareKeys,
  edge,
  intersect,
  isEmpty,
  type Key,
  keyAfter,
  maxKey,
  minKey,
  opposite,
  type Side,
  type Span,
} from '../base/keys.js'
import { isBoundary, REQUEST_MAX } from '../base/limits.js'
import { sum } from '../base/sum.js'
import { checkMutations, type Mutation, packMutations, unpackMutations } from '../range/row.js'
import { bytes, type Infer, message, string } from '../wire/schema.js'

const SPANS_MAX = 500

/** What a commit writes, and what must be true for it to happen. Each list is in key order, and no key is in two. */
export interface ReadWriteSet {
  writes: readonly Mutation[]
  /** Each has an `ifVersion`, and changes nothing. */
  reads: readonly Mutation[]
  /** These hold no rows but those whose versions are named above. */
  spans: readonly Span[]
}

export const SpanMessage = message('Span', { lo: [1, string], hi: [2, string] })

export const PackedReadWriteSet = message('ReadWriteSet', {
  writes: [1, bytes],
  reads: [2, bytes],
  spans: [3, SpanMessage, 'repeated'],
})
export type PackedReadWriteSet = Infer<typeof PackedReadWriteSet>

export function packRwSet({ writes, reads, spans }: ReadWriteSet): PackedReadWriteSet {
  return { writes: packMutations(writes), reads: packMutations(reads), spans: [...spans] }
}

export function unpackRwSet({ writes, reads, spans }: PackedReadWriteSet): ReadWriteSet {
  return { writes: unpackMutations(writes), reads: unpackMutations(reads), spans }
}

export function keysOf({ writes, reads }: ReadWriteSet): Mutation[] {
  return [...writes, ...reads]
}

/** Both the client and the peer call this. */
export function checkRwSet(rwSet: ReadWriteSet, max = REQUEST_MAX): void {
  const { writes, reads, spans } = rwSet
  const keys = keysOf(rwSet)
  checkMutations(keys, max)
  checkSpanCount(spans.length)
  const wellFormed =
    [writes.map(spanOfKey), reads.map(spanOfKey), spans].every(isAscending) &&
    new Set(keys.map(({ key }) => key)).size === keys.length &&
    reads.every(({ value, ifVersion }) => !value && ifVersion !== undefined)
  if (!wellFormed) throw invalid('malformed commit: its keys are distinct and in order')
}

export function checkSpanCount(count: number): void {
  if (count > SPANS_MAX)
    throw new RangewaveError('TOO_LARGE', `a transaction may read at most ${SPANS_MAX} ranges of keys`)
}

export function byKey(a: { key: Key }, b: { key: Key }): number {
  return compareKeys(a.key, b.key)
}

/** Whether these are proper spans, in order, and do not overlap. */
export function isAscending(spans: readonly Span[]): boolean {
  return spans.every(
    ({ lo, hi }, index) => isBoundary(lo) && isBoundary(hi) && lo < hi && lo >= (spans[index - 1]?.hi ?? lo),
  )
}

/** The index of the first of these ordered items whose key is not below `boundary`. */
export function indexFrom(sorted: readonly { key: Key }[], boundary: Key): number {
  let low = 0
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >> 1
    if ((sorted[middle]?.key ?? boundary) < boundary) low = middle + 1
    else high = middle
  }
  return low
}

function keysWithin(sorted: readonly Mutation[], { lo, hi }: Span): Mutation[] {
  return sorted.slice(indexFrom(sorted, lo), indexFrom(sorted, hi))
}

export function clip({ writes, reads, spans }: ReadWriteSet, span: Span): ReadWriteSet {
  return {
    writes: keysWithin(writes, span),
    reads: keysWithin(reads, span),
    spans: spans.map((each) => intersect(each, span)).filter((each) => !isEmpty(each)),
  }
}

export function spanOfKey({ key }: { key: Key }): Span {
  return { lo: key, hi: keyAfter(key) }
}

/** The least span that holds the whole read-write set, unless that is empty. */
export function boundingSpanOf({ writes, reads, spans }: ReadWriteSet): Span | undefined {
  const ends = [writes[0], writes.at(-1), reads[0], reads.at(-1)].filter((end) => end !== undefined)
  const extents = [...ends.map(spanOfKey), ...spans]
  if (extents.length === 0) return undefined
  return { lo: extents.map(({ lo }) => lo).reduce(minKey), hi: extents.map(({ hi }) => hi).reduce(maxKey) }
}

/** Something that lies at certain keys, and about how many bytes it takes to send. */
export interface Extent extends Span {
  bytes: number
}

const HEADER_BYTES = 16

export function extentOf({ lo, hi }: Span): Extent {
  return { lo, hi, bytes: HEADER_BYTES + lo.length + hi.length }
}

export function extentsOf(rwSet: ReadWriteSet): Extent[] {
  const ofKeys = keysOf(rwSet).map(({ key, value }) => ({
    lo: key,
    hi: keyAfter(key),
    bytes: HEADER_BYTES + key.length + (value?.length ?? 0),
  }))
  return [...ofKeys, ...rwSet.spans.map(extentOf)]
}

export function bytesOf(extents: readonly Extent[]): number {
  return sum(extents.map(({ bytes }) => bytes))
}

/** Going inward from one side, the boundary just past the extent that makes `bytesMax` full, if any does. */
export function boundaryAfter(extents: readonly Extent[], side: Side, bytesMax: number): Key | undefined {
  const inner = (extent: Extent): Key => edge(extent, opposite(side))
  const inward = extents.toSorted((a, b) => compareKeys(inner(a), inner(b)) * (side === 'left' ? 1 : -1))
  let bytes = 0
  const last = inward.find((extent) => (bytes += extent.bytes) >= bytesMax)
  return last && inner(last)
}
