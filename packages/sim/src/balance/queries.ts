import { compareKeys, type Key, type Random } from '@rangewave/protocol'

export const QUERY_WORKLOADS = ['pulse', 'zipf', 'moving', 'prefix'] as const

export interface QueryShape {
  workload: (typeof QUERY_WORKLOADS)[number]
  keys: number
  /** Keys served per second, over the whole cluster. */
  load: number
  /** Of a pulse: its share of the keys in percent, and how many stretches that is cut into. */
  width: number
  pulses: number
  theta: number
}

/** A run of keys, by their places in key order. */
export interface Query {
  start: number
  count: number
}

const QUERY_KEYS = 100
const LETTERS = 'etaoinshrdlcumwfgypbvkjxqz'
const WORD_LENGTH = 8
const PREFIX_LENGTH = 2

/** Queries that come at random times, each with its own chance. */
export class QueryMix {
  readonly perSecond: number
  private readonly cumulative: number[]

  constructor(
    private readonly queries: readonly (Query & { weight: number })[],
    private readonly shape: QueryShape,
  ) {
    let sum = 0
    this.cumulative = queries.map(({ weight }) => (sum += weight))
    this.perSecond = (shape.load * sum) / queries.reduce((keys, { weight, count }) => keys + weight * count, 0)
  }

  /** The queries of so many seconds. */
  *draw(random: Random, seconds: number): Generator<Query> {
    const gap = (): number => -Math.log(1 - random()) / this.perSecond
    for (let at = gap(); at < seconds; at += gap()) {
      const lot = random() * (this.cumulative.at(-1) ?? 0)
      const query = this.queries[firstWhere(this.cumulative, (sum) => sum > lot)]
      if (query) yield query
    }
  }

  /** For each place, the true load on all the keys before it. */
  loadBelow(): number[] {
    const perWeight = this.perSecond / (this.cumulative.at(-1) ?? 1)
    const loads = loadsOf(this.shape.keys, this.queries, ({ weight }) => weight * perWeight)
    let sum = 0
    return [0, ...loads.map((load) => (sum += load))]
  }
}

/** What some queries add up to on each key. */
export function loadsOf<Q extends Query>(keys: number, queries: Iterable<Q>, weightOf: (query: Q) => number): number[] {
  const steps = new Array<number>(keys + 1).fill(0)
  for (const query of queries) {
    steps[query.start] = (steps[query.start] ?? 0) + weightOf(query)
    steps[query.start + query.count] = (steps[query.start + query.count] ?? 0) - weightOf(query)
  }
  let load = 0
  return steps.slice(0, keys).map((step) => (load += step))
}

/** The first index at which a test that only ever turns true holds. */
export function firstWhere<T>(items: readonly T[], test: (item: T) => boolean): number {
  let low = 0
  for (let high = items.length; low < high;) {
    const middle = (low + high) >> 1
    if (test(items[middle] as T)) high = middle
    else low = middle + 1
  }
  return low
}

/** The keys in order, the queries, and for a moving pulse the queries after its jump. */
export function makeQueries(shape: QueryShape, random: Random): { keys: Key[]; mix: QueryMix; later?: QueryMix } {
  if (shape.workload === 'prefix') return prefixQueries(shape, random)
  const keys = Array.from({ length: shape.keys }, (_, place) => String(place).padStart(8, '0'))
  const mixOf = (weightAt: (start: number) => number): QueryMix => {
    const all = keys.map((_, start) => ({
      start,
      count: Math.min(QUERY_KEYS, keys.length - start),
      weight: weightAt(start),
    }))
    const queries = all.filter(({ weight }) => weight > 0)
    return new QueryMix(queries, shape)
  }
  const pulseFrom = (share: number): QueryMix => {
    const period = keys.length / shape.pulses
    const from = Math.min(share, 1 - shape.width / 100) * period
    return mixOf((start) => Number(start % period >= from && start % period < from + (period * shape.width) / 100))
  }
  if (shape.workload === 'zipf') return { keys, mix: mixOf((start) => (start + 1) ** -shape.theta) }
  return { keys, mix: pulseFrom(0.2), later: shape.workload === 'moving' ? pulseFrom(0.6) : undefined }
}

/** Made-up words of Zipfian popularity. A query asks for all that begin like one of them. */
function prefixQueries(shape: QueryShape, random: Random): { keys: Key[]; mix: QueryMix } {
  const words = new Set<string>()
  const letter = (): string => LETTERS.charAt(Math.floor(random() ** 1.5 * LETTERS.length))
  while (words.size < shape.keys) words.add(Array.from({ length: WORD_LENGTH }, letter).join(''))
  const keys = [...words].sort(compareKeys)
  const queries = [...words].map((word, rank) => {
    const prefix = word.slice(0, PREFIX_LENGTH)
    const start = firstWhere(keys, (key) => key >= prefix)
    return { start, count: firstWhere(keys, (key) => key > `${prefix}~`) - start, weight: (rank + 1) ** -shape.theta }
  })
  return { keys, mix: new QueryMix(queries, shape) }
}
