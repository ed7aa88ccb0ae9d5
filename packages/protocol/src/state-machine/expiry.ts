/**
 * Rows that expire.
 *
 * 1. Each log entry opens with a tick, which sets the range's clock to the time that its primaries have measured.
 * 2. A row's deadline is a time on that clock. Between ranges it travels as the time left.
 * 3. Reads hide a row once the clock has reached its deadline, and a logged reap then deletes it.
 *
 * Invariant: the clock never gains on a primary's own (node's replica/range-clock.ts), so no row goes early. A row that a
 * prepared commit names stays until that is resolved, since the commit has been promised that it will not change.
 */
import { contains, type Key } from '../base/keys.js'
import type { Pair } from '../base/ports.js'
import { mapExpiry, type Mutation, rowExpiryMs } from '../range/row.js'
import { type Liveness, priorOf } from '../range/rows.js'
import { clockOf, type RangeState } from '../range/state.js'
import type { PreparedPart } from '../transaction/commits.js'
import { indexFrom } from '../transaction/read-write-set.js'
import { DONE, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { replaceRow } from './replace-row.js'

const ALL_LIVE: Liveness = () => true

/** In whole milliseconds. With no time left it has passed already. */
export function deadlineAfter(state: RangeState, leftMs: number): number {
  return leftMs > 0 ? Math.ceil(clockOf(state) + leftMs) : 0
}

export function timeLeftMs(state: RangeState, deadlineMs: number): number {
  return Math.max(0, Math.ceil(deadlineMs - clockOf(state)))
}

/** Stored rows, in the form in which they leave their range. */
export function departing(state: RangeState, rows: readonly Pair[]): Pair[] {
  return rows.map(([key, row]) => [key, mapExpiry(row, (deadlineMs) => timeLeftMs(state, deadlineMs))])
}

export function arriving(state: RangeState, rows: readonly Pair[]): Pair[] {
  return rows.map(([key, row]) => [key, mapExpiry(row, (leftMs) => deadlineAfter(state, leftMs))])
}

/** Judges rows as of this call, so it suits a cursor that is made in the same tick. */
export function livenessOf({ state, commits }: RangeContents, clockMs = clockOf(state)): Liveness {
  if (!state.expiring) return ALL_LIVE
  const parts = commits.held()
  return (key, row) => (rowExpiryMs(row) ?? Infinity) > clockMs || parts.some((part) => names(part, key))
}

function names(part: PreparedPart, key: Key): boolean {
  const has = (sorted: readonly Mutation[]): boolean => sorted[indexFrom(sorted, key)]?.key === key
  return contains(part, key) && (has(part.rwSet.writes) || has(part.rwSet.reads))
}

export function applyReap(range: RangeContents, keys: readonly Key[]): Result {
  const { state, rows } = range
  const isLive = livenessOf(range)
  for (const key of keys) {
    const row = contains(state, key) ? rows.get(key) : undefined
    if (!row) continue
    if (isLive(key, row)) rows.onDeadline?.(key, rowExpiryMs(row))
    else replaceRow(range, key, priorOf(key, row), state.version + 1, undefined, true)
  }
  return DONE
}

/** Comes before a command looks at its keys, so that it finds only live rows and watchers see each expiry. */
export function reapAmong(range: RangeContents, mutations: readonly Pick<Mutation, 'key' | 'prior'>[]): void {
  if (!range.state.expiring) return
  applyReap(
    range,
    mutations.flatMap(({ key, prior }) => (prior ? [] : key)),
  )
}
