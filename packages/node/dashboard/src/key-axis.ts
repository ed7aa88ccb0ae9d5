import { type Range, type Sample, sum } from './samples.js'

/** Where a boundary lies across the page, from 0 to 1. Boundaries are in hex, and null is the end. */
export type KeyAxis = (boundary: string | null) => number

/** The part of the width that ranges share equally, so that a small hot range can be seen. */
const EQUAL_PART = 0.6

/** Sorts after all hex. */
const END = 'z'

/**
 * One axis for the strip and every row of the heat map. The newest boundaries are placed by their ranges' keys,
 * and older ones between them, in order.
 */
export function keyAxis(samples: readonly Sample[]): KeyAxis {
  // The share of all keys that lay before each boundary when it was last seen.
  const ranks = new Map<string, number>()
  for (const { ranges } of samples) for (const [boundary, rank] of spread(ranges, 0)) ranks.set(boundary, rank)
  const places = spread(samples.at(-1)?.ranges ?? [], EQUAL_PART)

  let left = { place: 0, rank: 0 }
  let between: [boundary: string, rank: number][] = []
  for (const [boundary, rank] of [...ranks].sort(([a], [b]) => (a < b ? -1 : 1))) {
    const place = places.get(boundary)
    if (place === undefined) {
      between.push([boundary, rank])
      continue
    }
    let reached = 0
    for (const [index, [older, olderRank]] of between.entries()) {
      reached = Math.min(1, Math.max(reached, (olderRank - left.rank) / (rank - left.rank) || 0))
      const fraction = 0.75 * reached + (0.25 * (index + 1)) / (between.length + 1)
      places.set(older, left.place + fraction * (place - left.place))
    }
    left = { place, rank }
    between = []
  }
  return (boundary) => places.get(boundary ?? END) ?? 1
}

function spread(ranges: readonly Range[], equalPart: number): Map<string, number> {
  const total = sum(ranges, ({ keys }) => keys + 1)
  const places = new Map([['', 0]])
  let reached = 0
  for (const { lo, hi, keys } of ranges) {
    places.set(lo, reached)
    reached += equalPart / ranges.length + ((1 - equalPart) * (keys + 1)) / total
    places.set(hi ?? END, reached)
  }
  return places.set(END, 1)
}
