import type { Bounds } from '@rangewave/client'
import type { Query } from './target.js'

/** The parameters that choose the keys of a scan, a count or a watch. */
export const BOUNDS = ['prefix', 'gte', 'gt', 'lt', 'lte'] as const

export function boundsOf(query: Pick<Query<keyof Bounds>, 'bytes'>): Bounds {
  return Object.fromEntries(BOUNDS.map((name) => [name, query.bytes(name)]))
}
