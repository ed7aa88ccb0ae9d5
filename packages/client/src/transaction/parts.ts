import {
  boundaryAfter,
  boundingSpanOf,
  clip,
  END,
  extentsOf,
  indexFrom,
  type Key,
  minKey,
  type Mutation,
  type ReadWriteSet,
  type Span,
  type Tunables,
} from '@rangewave/protocol'

/**
 * The start of what a read-write set has from one boundary on: about `partBytesMax` of it, with at most `partKeysMax`
 * writes and as many reads. Undefined if nothing is left. The work does not grow with the size of the whole.
 */
export function nextPart(
  whole: ReadWriteSet,
  from: Key,
  { partBytesMax, partKeysMax }: Pick<Tunables, 'partBytesMax' | 'partKeysMax'>,
): (Span & { rwSet: ReadWriteSet }) | undefined {
  const firstBeyond = (sorted: readonly Mutation[]): Key => sorted[indexFrom(sorted, from) + partKeysMax]?.key ?? END
  const near = clip(whole, { lo: from, hi: minKey(firstBeyond(whole.writes), firstBeyond(whole.reads)) })
  const rwSet = clip(near, { lo: from, hi: boundaryAfter(extentsOf(near), 'left', partBytesMax) ?? END })
  const boundingSpan = boundingSpanOf(rwSet)
  return boundingSpan && { ...boundingSpan, rwSet }
}
