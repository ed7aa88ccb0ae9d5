import { contains, type Key } from '../base/keys.js'
import type { Ticket } from '../range/retry-records.js'
import { ABSENT, encodeRow, type Mutation, type Prior } from '../range/row.js'
import { type Liveness, priorOf, type Rows } from '../range/rows.js'
import { NO_BYTES } from '../wire/schema.js'

import { lockSpansOf } from '../transaction/lock-spans.js'
import {
  BLOCKED,
  CONDITION_FAILED,
  DONE,
  FORGOTTEN,
  MOVED,
  type Result,
  SPANS_RANGES,
  UNINDEXED,
  type Write,
} from './commands.js'
import type { RangeContents } from './contents.js'
import { deadlineAfter, reapAmong } from './expiry.js'
import { lacksEntries } from './indexing.js'
import { mutationsOf } from './priors.js'
import { replaceRow } from './replace-row.js'

export function applyWrite(range: RangeContents, write: Write): Result {
  const mutations = mutationsOf(write)
  const first = mutations[0]
  if (!first) return MOVED
  return applyOnce(range, first.key, write, () => {
    reapAmong(range, mutations)
    const refusal = refusalOf(range, mutations)
    return refusal ?? (lacksEntries(range.state, write.indexed, mutations) ? UNINDEXED : mutate(range, mutations))
  })
}

/** A result, or one with more that its retry record must keep. */
export type Outcome = Result | { result: Result; detail: Uint8Array }

/**
 * Runs `step` if this range owns `key` and no earlier attempt with this ticket was applied. A retry gets the recorded
 * result.
 */
export function applyOnce({ state, retries }: RangeContents, key: Key, ticket: Ticket, step: () => Outcome): Result {
  if (!contains(state, key)) return MOVED
  const earlier = retries.recall(ticket)
  if (earlier !== 'new') return earlier === 'forgotten' ? FORGOTTEN : earlier
  const outcome = step()
  const result = typeof outcome === 'number' ? outcome : outcome.result
  // A refusal is recorded too: the client acts on it, so a late duplicate must not succeed. These two are not final.
  if (result !== BLOCKED && result !== UNINDEXED)
    retries.remember(ticket, result, typeof outcome === 'number' ? NO_BYTES : outcome.detail)
  return result
}

export function refusalOf({ state, rows, commits }: RangeContents, writes: readonly Mutation[]): Result | undefined {
  if (!writes.every(({ key }) => contains(state, key))) return SPANS_RANGES
  if (commits.hasLocks && commits.blockers(lockSpansOf({ writes, reads: [], spans: [] })).length > 0) return BLOCKED
  return firstUnmet(rows, writes) ? CONDITION_FAILED : undefined
}

/** The first mutation whose condition does not hold. A command needs no `isLive`, since it reaps its keys beforehand. */
export function firstUnmet(rows: Rows, mutations: readonly Mutation[], isLive?: Liveness): Mutation | undefined {
  return mutations.find(
    (each) => each.ifVersion !== undefined && each.ifVersion !== findPrior(rows, each, isLive).version,
  )
}

function findPrior(rows: Rows, { key, prior }: Mutation, isLive?: Liveness): Prior {
  if (prior) return prior
  const row = rows.get(key)
  return priorOf(key, row && isLive?.(key, row) === false ? undefined : row)
}

/** The rows get the next version, unless one was reserved for them. */
export function mutate(
  range: RangeContents,
  mutations: readonly Mutation[],
  version = range.state.version + 1,
): Result {
  let result = DONE
  for (const mutation of mutations) {
    const { key, value, ttlMs } = mutation
    const prior = findPrior(range.rows, mutation)
    if (prior.version === ABSENT && !value) continue
    const deadlineMs = ttlMs === undefined ? undefined : deadlineAfter(range.state, ttlMs)
    replaceRow(range, key, prior, version, value && encodeRow(version, value, deadlineMs))
    result = version
  }
  return result
}
