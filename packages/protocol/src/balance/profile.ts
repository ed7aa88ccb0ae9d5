import { compareKeys, type Key, keyAfter, type Side } from '../base/keys.js'
import type { Pair } from '../base/ports.js'
import type { RangeContents } from '../range/contents.js'
import { rowBytes } from '../range/row.js'
import { sampleWeight } from '../range/rows.js'
import { pagesOf } from '../range/table.js'
import type { LoadPoint } from './load.js'

export interface Amounts {
  load: number
  keys: number
  bytes: number
}

/** Where a range's load and data lie: points in key order, each standing for the keys near it. */
export type Profile = (Amounts & { key: Key })[]

/** A range this small is read whole, since its sample would be too rough. */
const EXACT_BYTES_MAX = 1024 * 1024
const EXACT_KEYS_MAX = 8192

export async function readProfile({ state, rows }: RangeContents, load: readonly LoadPoint[]): Promise<Profile> {
  const { lo, hi, keys, bytes } = state
  const exact = bytes <= EXACT_BYTES_MAX && keys <= EXACT_KEYS_MAX
  const weigh = ([key, value]: Pair): Profile[number] =>
    exact ? { key, load: 0, keys: 1, bytes: rowBytes(key, value) } : { key, load: 0, ...sampleWeight(value) }
  const points = new Map<Key, Profile[number]>()
  const sampled = { keys: 0, bytes: 0 }
  for await (const page of pagesOf(exact ? rows.scan({ lo, hi }, false) : rows.scanSamples({ lo, hi }))) {
    for (const point of page.map(weigh)) {
      points.set(point.key, point)
      sampled.keys += point.keys
      sampled.bytes += point.bytes
    }
  }
  for (const point of points.values()) {
    point.keys *= keys / sampled.keys
    point.bytes *= bytes / sampled.bytes
  }
  for (const point of load) {
    if (point.key >= lo && point.key < hi) points.set(point.key, { keys: 0, bytes: 0, ...points.get(point.key), ...point })
  }
  return [...points.values()].sort((a, b) => compareKeys(a.key, b.key))
}

/** A slice at one edge of a range: the keys on `side` of `boundary`. */
export interface Slice extends Amounts {
  side: Side
  boundary: Key
}

/** The smallest slice at one edge whose weight comes nearest to `amount`. It leaves at least one point behind. */
export function cutSlice(
  profile: Profile,
  side: Side,
  amount: number,
  weightOf: (amounts: Amounts) => number,
): Slice | undefined {
  const sum: Amounts = { load: 0, keys: 0, bytes: 0 }
  let best: Slice | undefined
  let weight = 0
  let bestError = amount
  for (const point of (side === 'left' ? profile : profile.toReversed()).slice(0, -1)) {
    if (weight >= amount) break
    weight += weightOf(point)
    sum.load += point.load
    sum.keys += point.keys
    sum.bytes += point.bytes
    if (Math.abs(weight - amount) >= bestError) continue
    bestError = Math.abs(weight - amount)
    best = { ...sum, side, boundary: side === 'left' ? keyAfter(point.key) : point.key }
  }
  return best
}
