import { compareKeys, contains, END, EVERYTHING, type Key, type Span } from '../base/keys.js'
import type { Clock, Random } from '../base/ports.js'
import { sum } from '../base/sum.js'
import type { Tunables } from '../base/tunables.js'
import { double, type Infer, message, string } from '../wire/schema.js'
import { Trend } from './trend.js'

/** Keys served per second at, or near, one key. */
export const LoadPoint = message('LoadPoint', { key: [1, string], load: [2, double] })
export type LoadPoint = Infer<typeof LoadPoint>

/** Under heavy traffic, about this many samples for each point are taken in one window. */
const SAMPLES_PER_POINT = 32

const RATE_MIN = 1e-4
/** A tail that has stopped fades, and is over below this. */
const TAIL_LOAD_MIN = 1

const TREND_STEP_MS = 400
const TREND_IN_WINDOWS = 1 / 4

/** A range's load as a decaying average, with a bounded summary of where it lies. A hot key keeps a point to itself. */
export class LoadSummary {
  /** Weights grow with time from `originMs` instead of old ones shrinking, so that recording touches one point. */
  private weights = new Map<Key, number>()
  private total = 0
  private originMs: number
  private readonly trend: Trend
  private trendMs: number
  /** The key that had three quarters of the load at or below it, when the trend was last read. */
  private mark: Key = END
  private isMarkPlaced = true

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly tunables: Pick<Tunables, 'loadWindowMs' | 'loadPointsMax'>,
  ) {
    this.originMs = this.trendMs = clock.now()
    this.trend = new Trend(TREND_IN_WINDOWS * tunables.loadWindowMs)
  }

  /** Keys per second. */
  get rate(): number {
    if (this.total === 0) return 0
    const perRate = this.weightPerRate()
    return this.total / perRate
  }

  /** The part of `rate` that moving a boundary would move: none of what has stopped, or is climbing through the keys. */
  get steadyRate(): number {
    if (this.total === 0) return 0
    const { rising, rateMax } = this.readTrend()
    return rising ? 0 : Math.min(this.rate, rateMax)
  }

  /** Load that is climbing through the keys, and how far it has come. */
  get tail(): LoadPoint | undefined {
    const { rising, rateMax } = this.readTrend()
    const load = Math.min(this.rate, rateMax)
    return rising && load >= TAIL_LOAD_MIN ? { key: this.mark, load } : undefined
  }

  /** The standard deviation of `steadyRate`, if requests come at random. */
  get noise(): number {
    return Math.sqrt((this.steadyRate * this.trend.burst * 1000) / (2 * this.tunables.loadWindowMs))
  }

  record<T>(served: readonly T[], keyOf: (item: T) => Key): void {
    if (this.total === 0) this.readTrend()
    const unit = this.unit()
    this.total += unit * served.length
    const stride = Math.max(1, this.total / unit / (SAMPLES_PER_POINT * this.tunables.loadPointsMax))
    let above = 0
    for (let at = stride > 1 ? this.random() * stride : 0; at < served.length; at += stride) {
      const key = keyOf(served[Math.floor(at)] as T)
      this.weigh(key, unit * stride)
      if (key > this.mark) above += stride
    }
    this.trend.count(served.length, above)
  }

  /** In key order. They add up to `rate`. */
  points(rate = this.rate): LoadPoint[] {
    const sorted = this.sorted()
    const sampled = sum(sorted.map(([, weight]) => weight))
    return sorted.map(([key, weight]) => ({ key, load: sampled > 0 ? (rate * weight) / sampled : 0 }))
  }

  /** Removes the load of keys that have left the range, and gives the steady part of it. */
  take(span: Span, rate = this.steadyRate): LoadPoint[] {
    const taken = this.points(rate).filter(({ key }) => contains(span, key))
    const kept = this.points().filter(({ key }) => !contains(span, key))
    this.weights.clear()
    this.isMarkPlaced = false
    this.total = 0
    this.restore(kept)
    return taken
  }

  /** For a load that is now shared among more or fewer replicas. */
  scale(factor: number): void {
    this.total *= factor
    for (const [key, weight] of this.weights) this.weights.set(key, weight * factor)
  }

  add(points: readonly LoadPoint[]): void {
    this.readTrend().add(sum(points.map(({ load }) => load)))
    this.restore(points)
    this.placeMark()
  }

  private restore(points: readonly LoadPoint[]): void {
    const perRate = this.weightPerRate()
    for (const { key, load } of points) {
      this.total += load * perRate
      this.weigh(key, load * perRate)
    }
  }

  private readTrend(): Trend {
    const nowMs = this.clock.now()
    // A replica that has stopped serving forgets its load, so that an idle one costs nothing to measure.
    if (this.total > 0 && this.rate < RATE_MIN) this.take(EVERYTHING, 0)
    if (nowMs - this.trendMs < TREND_STEP_MS) return this.trend
    this.trend.fold(nowMs - this.trendMs)
    this.trendMs = nowMs
    this.placeMark()
    return this.trend
  }

  /** It halves the points around a pivot, since sorting them for each of many ranges would keep a peer busy. */
  private placeMark(): void {
    if (this.isMarkPlaced) return
    this.isMarkPlaced = true
    const { weights } = this
    let keys = [...weights.keys()]
    let wanted = (3 / 4) * sum([...weights.values()])
    this.mark = END
    for (let pivot: Key | undefined; (pivot = keys[keys.length >> 1]) !== undefined;) {
      const [below, above]: [Key[], Key[]] = [[], []]
      let weight = 0
      for (const key of keys) {
        if (key <= pivot) weight += weights.get(key) ?? 0
        if (key !== pivot) (key < pivot ? below : above).push(key)
      }
      keys = weight >= wanted ? below : above
      if (weight >= wanted) this.mark = pivot
      else wanted -= weight
    }
  }

  private weightPerRate(): number {
    return (this.unit() * this.tunables.loadWindowMs) / 1000
  }

  /** The weight of one key served now. */
  private unit(): number {
    const nowMs = this.clock.now()
    const unit = Math.exp((nowMs - this.originMs) / this.tunables.loadWindowMs)
    if (unit < 1e6) return unit
    this.originMs = nowMs
    this.total /= unit
    for (const [key, weight] of this.weights) this.weights.set(key, weight / unit)
    return 1
  }

  private weigh(key: Key, weight: number): void {
    this.isMarkPlaced = false
    this.weights.set(key, (this.weights.get(key) ?? 0) + weight)
    if (this.weights.size >= 4 * this.tunables.loadPointsMax) this.compress()
  }

  /** Merges runs of light neighbours. Each run keeps one of its keys, drawn by weight, so that no side is favoured. */
  private compress(): void {
    const sorted = this.sorted()
    const runMax = (2 * sum(sorted.map(([, weight]) => weight))) / this.tunables.loadPointsMax
    const runs: [Key, number][] = []
    for (const [key, weight] of sorted) {
      const run = runs.at(-1)
      if (!run || run[1] + weight > runMax) runs.push([key, weight])
      else if (this.random() * (run[1] += weight) < weight) run[0] = key
    }
    this.weights = new Map(runs)
  }

  private sorted(): [Key, number][] {
    return [...this.weights].sort(([a], [b]) => compareKeys(a, b))
  }
}
