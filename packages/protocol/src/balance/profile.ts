import { compareKeys, type Key, keyAfter, type Side, SIDES } from '../base/keys.js'
import type { Cursor, Pair } from '../base/ports.js'
import { sum } from '../base/sum.js'
import { entryBytes } from '../range/entries.js'
import { sampleWeight } from '../range/samples.js'
import type { RangeContents } from '../state-machine/contents.js'
import { rowBytes } from '../range/row.js'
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
const EXACT_KEYS_MAX = 32_768

export async function readProfile(
  { state, rows, entries }: RangeContents,
  load: readonly LoadPoint[],
): Promise<Profile> {
  const { lo, hi, keys, bytes } = state
  const exact = bytes <= EXACT_BYTES_MAX && keys <= EXACT_KEYS_MAX
  const points = new Map<Key, Profile[number]>()
  const sampled = { keys: 0, bytes: 0 }
  const read = async (cursor: Cursor, weigh: (...pair: Pair) => Omit<Amounts, 'load'>): Promise<void> => {
    for await (const page of pagesOf(cursor)) {
      for (const [key, value] of page) {
        const weight = weigh(key, value)
        points.set(key, { key, load: 0, ...weight })
        sampled.keys += weight.keys
        sampled.bytes += weight.bytes
      }
    }
  }
  if (exact) await read(rows.scan({ lo, hi }, false), (key, row) => ({ keys: 1, bytes: rowBytes(key, row) }))
  else await read(rows.scanSamples({ lo, hi }), (_, sample) => sampleWeight(sample))
  if (exact && state.entryBytes)
    await read(entries.scan({ lo, hi }, false), (key, entry) => ({ keys: 0, bytes: entryBytes(key, entry) }))
  for (const point of points.values()) {
    point.keys *= keys / (sampled.keys || 1)
    point.bytes *= bytes / sampled.bytes
  }
  for (const point of load) {
    if (point.key >= lo && point.key < hi)
      points.set(point.key, { keys: 0, bytes: 0, ...points.get(point.key), ...point })
  }
  return [...points.values()].sort((a, b) => compareKeys(a.key, b.key))
}

/** A slice at one edge of a range: the keys on `side` of `boundary`. */
export interface Slice {
  side: Side
  boundary: Key
  weight: number
  bytes: number
}

/**
 * The smallest slice at one edge whose weight comes nearest to `amount`. It leaves at least one point behind,
 * never weighs over `most`, and within those rules weighs at least `least`.
 */
export function cutSlice(
  profile: Profile,
  side: Side,
  amount: number,
  weightOf: (amounts: Amounts) => number,
  { least = 0, most = Infinity } = {},
): Slice | undefined {
  let best: Slice | undefined
  let weight = 0
  let bytes = 0
  for (const point of (side === 'left' ? profile : profile.toReversed()).slice(0, -1)) {
    if (weight >= amount) break
    weight += weightOf(point)
    bytes += point.bytes
    if (weight > most) break
    const bestWeight = best?.weight ?? 0
    const nearer = Math.abs(weight - amount) < Math.abs(bestWeight - amount)
    if (nearer || (bestWeight < least && weight > bestWeight)) {
      best = { side, boundary: side === 'left' ? keyAfter(point.key) : point.key, weight, bytes }
    }
  }
  return best
}

/**
 * A migrating peer's share: at the edge where it is fewer bytes, unless only the other edge has a fitting cut.
 * `meanBytes` is what a coin toss between the edges would cost.
 */
export function cutShare(
  profile: Profile,
  amount: number,
  weightOf: (amounts: Amounts) => number,
): (Slice & { meanBytes: number }) | undefined {
  const slices = SIDES.flatMap((side) => cutSlice(profile, side, amount, weightOf, { least: Number.MIN_VALUE }) ?? [])
  const error = ({ weight }: Slice): number => Math.abs(weight - amount)
  const errorMax = Math.min(...slices.map(error)) + amount / 8
  const [cheaper] = slices.filter((slice) => error(slice) <= errorMax).sort((a, b) => a.bytes - b.bytes)
  return cheaper && { ...cheaper, meanBytes: sum(slices.map(({ bytes }) => bytes)) / slices.length }
}
