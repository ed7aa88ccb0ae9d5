import { contains, type Key } from '../base/keys.js'
import type { Ticket } from '../range/retry-records.js'
import { ABSENT, encodeRow, type Mutation, type Prior } from '../range/row.js'
import type { Rows } from '../range/rows.js'
import { spanOfKey } from '../transaction/read-write-set.js'
import { lockSpansOf } from '../transaction/lock-spans.js'
import { BLOCKED, CONDITION_FAILED, DONE, FORGOTTEN, MOVED, type Result, SPANS_RANGES, type Write } from './commands.js'
import type { RangeContents } from './contents.js'
import { mutationsOf, priorOf } from './priors.js'

export function applyWrite(range: RangeContents, write: Write): Result {
  const mutations = mutationsOf(write)
  const first = mutations[0]
  if (!first) return MOVED
  return applyOnce(range, first.key, write, () => refusalOf(range, mutations) ?? mutate(range, mutations))
}

/**
 * Runs `step` if this range owns `key` and no earlier attempt with this ticket was applied. A retry gets the recorded
 * result.
 */
export function applyOnce({ state, retries }: RangeContents, key: Key, ticket: Ticket, step: () => Result): Result {
  if (!contains(state, key)) return MOVED
  const earlier = retries.recall(ticket)
  if (earlier !== 'new') return earlier === 'forgotten' ? FORGOTTEN : earlier
  const result = step()
  // A refusal is recorded too: the client acts on it, so a late duplicate must not succeed. `BLOCKED` is not final.
  if (result !== BLOCKED) retries.remember(ticket, result)
  return result
}

export function refusalOf({ state, rows, commits }: RangeContents, writes: readonly Mutation[]): Result | undefined {
  if (!writes.every(({ key }) => contains(state, key))) return SPANS_RANGES
  if (commits.hasLocks && commits.blockers(lockSpansOf({ writes, reads: [], spans: [] })).length > 0) return BLOCKED
  return conditionsHold(rows, writes) ? undefined : CONDITION_FAILED
}

export function conditionsHold(rows: Rows, mutations: readonly Mutation[]): boolean {
  return mutations.every((each) => each.ifVersion === undefined || each.ifVersion === findPrior(rows, each).version)
}

function findPrior(rows: Rows, { key, prior }: Mutation): Prior {
  return prior ?? priorOf(key, rows.get(key))
}

export function mutate({ state, rows, deletions }: RangeContents, mutations: readonly Mutation[]): Result {
  const version = state.version + 1
  for (const mutation of mutations) {
    const { key, value } = mutation
    const prior = findPrior(rows, mutation)
    if (prior.version === ABSENT && !value) continue
    rows.replaceSized(key, prior.bytes, value && encodeRow(version, value))
    if (!value) deletions.note(spanOfKey({ key }))
    state.version = version
  }
  return state.version === version ? version : DONE
}
