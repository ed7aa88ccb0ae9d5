import { compareKeys, maxKey, type Span } from './keys.js'

/** The same keys, in the fewest spans, in order. */
export function merged(spans: readonly Span[]): Span[] {
  const result: Span[] = []
  for (const { lo, hi } of spans.toSorted((a, b) => compareKeys(a.lo, b.lo))) {
    const last = result.at(-1)
    if (last && lo <= last.hi) last.hi = maxKey(last.hi, hi)
    else result.push({ lo, hi })
  }
  return result
}

/** Whether one of these ordered, disjoint spans overlaps `span`. */
export function reaches(spans: readonly Span[], span: Span): boolean {
  let low = 0
  for (let high = spans.length; low < high;) {
    const middle = (low + high) >> 1
    if ((spans[middle]?.hi ?? '') <= span.lo) low = middle + 1
    else high = middle
  }
  return (spans[low]?.lo ?? span.hi) < span.hi
}
