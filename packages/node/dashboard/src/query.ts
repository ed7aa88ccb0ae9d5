import type { PortableEntry } from '@rangewave/protocol'
import { request } from './api.js'

export interface Answer {
  /** Up to the query's limit. */
  rows: PortableEntry[]
  /** Of all rows within the bounds. */
  count: number
  /** For the rows alone. */
  tookMs: number
}

/** `query` has the parameters of `v1/range`. */
export async function runQuery(query: URLSearchParams): Promise<Answer> {
  const { rows, tookMs } = await fetchRows(`v1/range?${query.toString()}`)
  const { count } = (await (await request(`v1/count?${boundsOf(query).toString()}`)).json()) as { count: number }
  return { rows, count, tookMs }
}

/** For a route that gives rows as JSON Lines. */
export async function fetchRows(path: string): Promise<Pick<Answer, 'rows' | 'tookMs'>> {
  const startMs = performance.now()
  const lines = (await (await request(path)).text()).split('\n').slice(0, -1)
  const tookMs = performance.now() - startMs
  return { rows: lines.map((line) => JSON.parse(line) as PortableEntry), tookMs }
}

export function boundsOf(query: URLSearchParams): URLSearchParams {
  return new URLSearchParams([...query].filter(([name]) => name !== 'limit' && name !== 'reverse'))
}
