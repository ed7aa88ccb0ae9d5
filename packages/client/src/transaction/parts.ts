import {
  boundaryAfter,
  type ReadWriteSet,
  clip,
  END,
  extentsOf,
  boundingSpanOf,
  type Key,
  type Span,
} from '@rangewave/protocol'

/**
 * The start of what a read-write set has from one boundary on: about `bytesMax` of it. Undefined if nothing is left.
 */
export function nextPart(
  whole: ReadWriteSet,
  from: Key,
  bytesMax: number,
): (Span & { rwSet: ReadWriteSet }) | undefined {
  const rest = clip(whole, { lo: from, hi: END })
  const rwSet = clip(rest, { lo: from, hi: boundaryAfter(extentsOf(rest), 'left', bytesMax) ?? END })
  const boundingSpan = boundingSpanOf(rwSet)
  return boundingSpan && { ...boundingSpan, rwSet }
}
