/**
 * The plan of a wave under `auto`. A helper keeps what it has and takes hot slices as well, as in Johnson and Colbrook's
 * dE-tree. A slice whose rows the helper holds costs only a change of leader, and any other costs one copy of its bytes.
 */
import { type Key, keyAfter, type Span } from '../base/keys.js'
import { sum } from '../base/sum.js'
import type { Profile } from './profile.js'

/** A range that the overloaded peer leads, or what the plan has left of one. */
export interface LedRange extends Span {
  voters: readonly string[]
  profile: Profile
}

export interface Helper {
  peer: string
  /** The load that would fill it, and the most that it may take. Keys are whole, so a slice may pass the first. */
  room: number
  roomMax: number
}

export interface HotSlice extends Span {
  peer: string
  load: number
}

/** The points of a profile from `start` up to, but without, `end`. */
interface Run {
  range: LedRange
  start: number
  end: number
  load: number
  bytes: number
}

const SLICES_PER_HELPER_MAX = 64

/** In bytes copied. It makes one large slice better than many small ones, and a whole range better than a cut one. */
const MOVE_COST_BYTES = 1024

/** A cold end stays with its slice if it adds at most this share to the slice's bytes, which saves a split. */
const COLD_END_SHARE = 1 / 4

/** Slices that take about `excess` off this peer. None carries less than `gainMin`. */
export function planSlices(
  ranges: readonly LedRange[],
  helpers: readonly Helper[],
  excess: number,
  gainMin: number,
): HotSlice[] {
  const left = new Set(ranges)
  const slices: HotSlice[] = []
  const heldLoad = ({ peer }: Helper): number =>
    sum(ranges.map(({ voters, profile }) => (voters.includes(peer) ? loadOf(profile) : 0)))
  for (const helper of helpers.toSorted((a, b) => heldLoad(b) - heldLoad(a) || b.room - a.room)) {
    for (let taken = 0, count = 0; count < SLICES_PER_HELPER_MAX; count++) {
      const amount = Math.min(helper.room - taken, excess)
      if (amount < gainMin) break
      const most = Math.min(helper.roomMax - taken, excess + helper.room / 2)
      const runs = [...left].flatMap((range) => runsOf(range, amount, most, range.voters.includes(helper.peer)))
      const value = (run: Run): number => run.load / costOf(run, helper.peer)
      const [best] = runs.filter(({ load }) => load >= gainMin).sort((a, b) => value(b) - value(a))
      if (!best) break
      const { slice, rest } = cutOut(best)
      left.delete(best.range)
      for (const range of rest) left.add(range)
      slices.push({ ...slice, peer: helper.peer, load: best.load })
      taken += best.load
      excess -= best.load
    }
  }
  return slices
}

function costOf({ range, start, end, bytes }: Run, peer: string): number {
  const cuts = Number(start > 0) + Number(end < range.profile.length)
  // Bytes are sampled, so a slice from the middle must be clearly smaller to win over one at an end.
  return (range.voters.includes(peer) ? 0 : bytes * (1 + cuts / 4)) + MOVE_COST_BYTES * (1 + cuts / 4)
}

/** For each point with load, the run from there that comes nearest to `amount` without passing `most`. */
function runsOf(range: LedRange, amount: number, most: number, isHeld: boolean): Run[] {
  const { profile } = range
  const [loads, sizes] = [runningSums(profile, 'load'), runningSums(profile, 'bytes')]
  const between = (sums: number[], start: number, end: number): number => (sums[end] ?? 0) - (sums[start] ?? 0)
  const hot = profile.flatMap(({ load }, index) => (load > 0 ? [index] : []))
  const runs: Run[] = []
  for (let first = 0, last = 0; first < hot.length; first++) {
    const from = hot[first] ?? 0
    const loadThrough = (index: number): number => between(loads, from, (hot[index] ?? 0) + 1)
    const fitsNext = (): boolean =>
      loadThrough(last + 1) <= most && loadThrough(last + 1) - amount < amount - loadThrough(last)
    last = Math.max(last, first)
    while (last + 1 < hot.length && fitsNext()) last++
    const load = loadThrough(last)
    if (load > most) continue
    const to = (hot[last] ?? 0) + 1
    const spareBytes = isHeld ? Infinity : COLD_END_SHARE * between(sizes, from, to)
    const start = first === 0 && between(sizes, 0, from) <= spareBytes ? 0 : from
    const end = last === hot.length - 1 && between(sizes, to, profile.length) <= spareBytes ? profile.length : to
    runs.push({ range, start, end, load, bytes: between(sizes, start, end) })
  }
  return runs
}

function cutOut({ range, start, end }: Run): { slice: Span; rest: LedRange[] } {
  const { profile } = range
  const keyAt = (index: number): Key => profile[index]?.key ?? range.hi
  const lo = start === 0 ? range.lo : keyAt(start)
  const hi = end === profile.length ? range.hi : keyAfter(keyAt(end - 1))
  const rest = [
    { ...range, hi: lo, profile: profile.slice(0, start) },
    { ...range, lo: hi, profile: profile.slice(end) },
  ]
  return { slice: { lo, hi }, rest: rest.filter((each) => each.profile.length > 0) }
}

function runningSums(profile: Profile, field: 'load' | 'bytes'): number[] {
  let total = 0
  return [0, ...profile.map((point) => (total += point[field]))]
}

function loadOf(profile: Profile): number {
  return sum(profile.map(({ load }) => load))
}
