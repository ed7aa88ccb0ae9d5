import { contains, type Key, keyAfter, slice, type Span } from '@rangewave/protocol'
import type { ScanCall, Observation } from './calls.js'

/** What is wrong with a scan's rows in themselves, whatever was written. */
export function checkScanShape({ rows, span, reverse, limit = Infinity }: ScanCall): string | undefined {
  if (rows.length > limit) return `${rows.length} rows are over the limit of ${limit}`
  let previous: Key | undefined
  for (const { key } of rows) {
    if (!contains(span, key)) return `${JSON.stringify(key)} is out of bounds`
    if (key === previous) return `${JSON.stringify(key)} comes twice`
    if (previous !== undefined && key < previous !== reverse) return `${JSON.stringify(key)} is out of order`
    previous = key
  }
  return undefined
}

/** A scan as one read of each key: of its rows, and of the `keys` that it passed over, which it found absent. */
export function scanObservations(call: ScanCall, keys: Iterable<Key>): Map<Key, Observation> {
  const covered = coveredSpan(call)
  const observations = new Map<Key, Observation>()
  if (covered) for (const key of keys) if (contains(covered, key)) observations.set(key, { call })
  for (const { key, value, version } of call.rows) observations.set(key, { call, value, version })
  return observations
}

function coveredSpan({ rows, span, reverse, outcome, limit = Infinity }: ScanCall): Span | undefined {
  if (outcome === 'ok' && rows.length < limit) return span
  const last = rows.at(-1)
  return last && (reverse ? slice(span, 'right', last.key) : slice(span, 'left', keyAfter(last.key)))
}
