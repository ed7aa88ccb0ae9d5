import { intersect, isEmpty, type Key, type Segment, type Span } from '@rangewave/protocol'

/** How far a reader has come: segments in key order, with no gap, of which no two neighbours share a version. */
export type Position = readonly Segment[]

export function positionOf(segments: readonly Segment[]): Position {
  const joined: Segment[] = []
  for (const { lo, hi, version } of segments) {
    const last = joined.at(-1)
    if (lo >= hi) continue
    if (last?.version === version) last.hi = hi
    else joined.push({ lo, hi, version })
  }
  return joined
}

export function spanOfPosition(position: Position): Span {
  return { lo: position[0]?.lo ?? '', hi: position.at(-1)?.hi ?? '' }
}

export function within(position: Position, span: Span): Position {
  const { lo, hi } = spanOfPosition(position)
  if (span.lo <= lo && hi <= span.hi) return position
  return position.map((each) => ({ ...intersect(each, span), version: each.version })).filter((each) => !isEmpty(each))
}

export function isSamePosition(a: Position, b: Position): boolean {
  const isSame = ({ lo, hi, version }: Segment, other?: Segment): boolean =>
    version === other?.version && lo === other.lo && hi === other.hi
  return a === b || (a.length === b.length && a.every((segment, index) => isSame(segment, b[index])))
}

export function versionAt(position: Position, key: Key): number {
  return position.find(({ hi }) => key < hi)?.version ?? 0
}

/** The position of a reader who also has every change in `span` up to `version`. */
export function advanced(position: Position, span: Span, version: number): Position {
  const { lo, hi } = spanOfPosition(position)
  return positionOf([
    ...within(position, { lo, hi: span.lo }),
    ...within(position, span).map((each) => ({ ...each, version: Math.max(each.version, version) })),
    ...within(position, { lo: span.hi, hi }),
  ])
}

/** After one change of a page that covers `span`. Pages go by version, and within a version by key, up to `boundary`. */
export function advancedTo(position: Position, span: Span, version: number, boundary: Key): Position {
  return advanced(advanced(position, span, version - 1), { lo: span.lo, hi: boundary }, version)
}
