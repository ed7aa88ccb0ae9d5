import type { Span } from '../base/keys.js'
import { merged, reaches } from '../base/spans.js'
import { type ReadWriteSet, spanOfKey } from './read-write-set.js'

/** The keys that a request writes and reads, as ordered, disjoint spans. Two conflict where either one writes. */
export interface LockSpans {
  written: readonly Span[]
  read: readonly Span[]
}

export function lockSpansOf({ writes, reads, spans }: ReadWriteSet): LockSpans {
  return { written: merged(writes.map(spanOfKey)), read: merged([...reads.map(spanOfKey), ...spans]) }
}

export function conflict(a: LockSpans, b: LockSpans): boolean {
  return meet(a.written, b.written) || meet(a.written, b.read) || meet(a.read, b.written)
}

function meet(a: readonly Span[], b: readonly Span[]): boolean {
  if (a.length > b.length) return meet(b, a)
  const [first, last] = [a[0], a.at(-1)]
  // The parts of a large commit lie side by side, so most pairs are told apart by their ends.
  return (
    first !== undefined &&
    last !== undefined &&
    reaches(b, { lo: first.lo, hi: last.hi }) &&
    a.some((span) => reaches(b, span))
  )
}
