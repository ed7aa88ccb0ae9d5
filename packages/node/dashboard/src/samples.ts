import type { ClusterStatus } from '@rangewave/client'

export type Range = ClusterStatus['ranges'][number]

/** One range, or `count` neighbours that are drawn as one. */
export type Column = Range & { count: number }

const COLUMNS_MAX = 24

/** One look at the cluster. */
export interface Sample {
  atMs: number
  ranges: Column[]
  /** The load that each peer would have if all had the same. */
  evenLoad: number
}

/** How far back the heat map goes. */
export const WINDOW_MS = 90_000

/** Below this many keys a second for each peer, nothing is called hot. */
export const IDLE_LOAD = 10

export function sum<T>(items: readonly T[], amount: (item: T) => number): number {
  return items.reduce((total, item) => total + amount(item), 0)
}

export function sampleOf({ ranges, peers }: ClusterStatus, atMs: number): Sample {
  const up = peers.filter(({ state }) => state !== 'down').length
  return { atMs, ranges: condensed(ranges), evenLoad: sum(ranges, ({ load }) => load) / Math.max(1, up) }
}

/** Of many ranges, the busiest and the unhealthy keep their own columns, and runs of the others share one. */
function condensed(ranges: readonly Range[]): Column[] {
  const isNotable = ({ state, load }: Range): boolean => state !== 'ok' || load >= IDLE_LOAD
  const notable = ranges
    .filter(isNotable)
    .sort((a, b) => Number(a.state === 'ok') - Number(b.state === 'ok') || b.load - a.load)
  const kept = new Set(notable.slice(0, COLUMNS_MAX / 2))
  const runMax = ranges.length <= COLUMNS_MAX ? 1 : Math.ceil(ranges.length / (COLUMNS_MAX / 2))
  const columns: Column[] = []
  let run: Column | undefined
  for (const range of ranges) {
    if (run && run.count < runMax && !kept.has(range)) {
      const { hi, keys, bytes, load, state, moving } = range
      Object.assign(run, { hi, keys: run.keys + keys, bytes: run.bytes + bytes, load: run.load + load })
      Object.assign(run, {
        count: run.count + 1,
        moving: run.moving || moving,
        state: state === 'ok' ? run.state : state,
      })
      continue
    }
    const column = { ...range, count: 1 }
    columns.push(column)
    run = kept.has(range) ? undefined : column
  }
  return columns
}
