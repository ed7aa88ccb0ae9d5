/**
 * Weights along the skip graph, after Brodal, Sioutas, Tsichlas and Zaroliagis, "D²-Tree: A New Overlay with Deterministic
 * Bounds". For each of its links to the right, a range knows about how many keys and bytes the link passes over.
 *
 * 1. A range's walk adds up what each range that it steps on reports for the level of that step.
 * 2. A range remembers its last report at each level, which has one reader. It tells that reader to walk again only once the
 *    weight has drifted from the report by more than a share.
 *
 * Invariant: weights are hints. At rest, each level adds at most that share to their error.
 */
import { compareKeys, END, type Key } from '../base/keys.js'
import type { Descriptor } from '../range/descriptor.js'
import type { RangeState } from '../range/state.js'
import { double, type Infer, message, string } from '../wire/schema.js'

const DRIFT_SHARE_MAX = 0.005

export interface Weight {
  keys: number
  bytes: number
}

/** The weight of the keys from some boundary up to `hi`. */
export const Stretch = message('Stretch', { hi: [1, string], keys: [2, double], bytes: [3, double] })
export type Stretch = Infer<typeof Stretch>

export const NO_WEIGHT: Readonly<Weight> = { keys: 0, bytes: 0 }

export function addWeights(a: Weight, b: Weight): Weight {
  return { keys: a.keys + b.keys, bytes: a.bytes + b.bytes }
}

/** Users' rows alone. */
export function weightOfRows({ keys, bytes, entryBytes = 0 }: RangeState): Weight {
  return { keys, bytes: bytes - entryBytes }
}

/** Adds up one walk to the right. It stops where a range has no weight yet, or does not begin where the last stretch ended. */
export class Tally {
  /** By level. */
  readonly stretches: Stretch[]
  /** Up to each range that the walk has stepped on. These are about twice as many, so an estimate needs fewer steps. */
  readonly waypoints: Stretch[] = []
  private passed: Stretch | undefined

  constructor(from: Key) {
    this.passed = { ...NO_WEIGHT, hi: from }
    this.stretches = [this.passed]
  }

  /** For a range that begins at `lo`, is the nearest at every level up to `level`, and has reported `stretch` for that. */
  step(lo: Key, level: number, stretch: Stretch | undefined): void {
    const passed = this.passed?.hi === lo ? this.passed : undefined
    while (passed && this.stretches.length <= level) this.stretches.push(passed)
    this.passed = passed && stretch && { ...addWeights(passed, stretch), hi: stretch.hi }
    if (this.passed) this.waypoints.push(this.passed)
    if (this.passed?.hi === END) this.stretches.push(this.passed)
  }
}

export class Weights {
  /** By level, from the range's upper bound as it was at the last walk. The last of a whole walk reaches the end. */
  private stretches: readonly Stretch[] = []
  private waypoints: readonly Stretch[] = []
  private readonly reports = new Map<number, { reader: Descriptor; stretch: Stretch | undefined }>()
  /** What the reports were last compared with. */
  private compared: [keys: number, bytes: number, hi: Key, stretches: unknown] | undefined

  constructor(private readonly state: RangeState) {}

  /** From the range's upper bound on, nearest first. */
  get ahead(): readonly Stretch[] {
    return this.isCurrent ? [...this.stretches, ...this.waypoints].sort((a, b) => compareKeys(a.hi, b.hi)) : []
  }

  get isCurrent(): boolean {
    return this.stretches[0]?.hi === this.state.hi
  }

  /** Takes in a walk. One that stopped short leaves the longer stretches as they were. */
  set({ stretches, waypoints }: Tally): void {
    this.waypoints = waypoints
    const kept = this.isCurrent && stretches[0]?.hi === this.state.hi ? this.stretches.slice(stretches.length) : []
    const reached = stretches.at(-1)?.hi ?? END
    this.stretches = reached < END && kept.every(({ hi }) => hi >= reached) ? [...stretches, ...kept] : stretches
  }

  /** The range itself, and what its link at this level passes over. Undefined if that is not known yet. */
  report(level: number, reader: Descriptor): Stretch | undefined {
    const stretch = this.stretchAt(level)
    this.reports.set(level, { reader, stretch })
    return stretch
  }

  /** The readers whose reports are outdated, each only once. */
  takeOutdated(): Descriptor[] {
    const now = [this.state.keys, this.state.bytes, this.state.hi, this.stretches] as const
    if (this.compared?.every((part, at) => part === now[at])) return []
    this.compared = [...now]
    return [...this.reports].flatMap(([level, { reader, stretch }]) =>
      hasDrifted(stretch, this.stretchAt(level)) && this.reports.delete(level) ? reader : [],
    )
  }

  private stretchAt(level: number): Stretch | undefined {
    const known = this.isCurrent ? this.stretches : [{ ...NO_WEIGHT, hi: this.state.hi }]
    const stretch = known[level] ?? (known.at(-1)?.hi === END ? known.at(-1) : undefined)
    return stretch && { ...addWeights(stretch, weightOfRows(this.state)), hi: stretch.hi }
  }
}

function hasDrifted(before: Stretch | undefined, now: Stretch | undefined): boolean {
  if (!before || !now) return now !== undefined
  const isFar = (field: keyof Weight): boolean => Math.abs(now[field] - before[field]) > DRIFT_SHARE_MAX * before[field]
  return before.hi !== now.hi || isFar('keys') || isFar('bytes')
}
