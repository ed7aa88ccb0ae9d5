import type { ClusterStatus } from '@rangewave/client'

export type Range = ClusterStatus['ranges'][number]

/** One look at the cluster. */
export interface Sample {
  atMs: number
  ranges: Range[]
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
  return { atMs, ranges, evenLoad: sum(ranges, ({ load }) => load) / Math.max(1, up) }
}
