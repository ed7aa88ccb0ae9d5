/**
 * A write batch carries many of one client's puts and deletes under one ticket. It is not atomic: each call has its own
 * condition, version and outcome. The owner of the first key applies those that it can, and records every outcome, so a
 * retry of the batch gets the same answers.
 */
import { contains } from '../base/keys.js'
import type { Mutation } from '../range/row.js'
import { NO_BYTES } from '../wire/schema.js'
import { CONDITION_FAILED, DONE, FORGOTTEN, MOVED, type Result, UNINDEXED, type Write } from './commands.js'
import type { RangeContents } from './contents.js'
import { reapAmong } from './expiry.js'
import { lacksEntries } from './indexing.js'
import { mutationsOf } from './priors.js'
import { mutate, refusalOf } from './write.js'

/** These two bound a client's retry record, which goes with every piece of a handoff. */
export const BATCH_CALLS_MAX = 256
export const BATCH_SLOTS_MAX = 32

/** An outcome takes two bits. With no outcomes at all, every call was written. */
const WRITTEN = 0
const UNCHANGED = 1
const UNMET = 2
/** Its key is in another range, or is locked. The client may send it again under a new ticket. */
const NOT_DONE = 3

/** The result is the range's version before the batch. The calls that were written have the next versions, in order. */
export function applyWriteBatch(range: RangeContents, batch: Write): Result {
  const { state, retries } = range
  const calls = mutationsOf(batch)
  if (!calls[0] || !contains(state, calls[0].key)) return MOVED
  const earlier = retries.recall(batch)
  if (earlier !== 'new') return earlier === 'forgotten' ? FORGOTTEN : earlier
  if (lacksEntries(state, batch.indexed, calls)) return UNINDEXED
  reapAmong(range, calls)
  const { version } = state
  let outcomes = NO_BYTES
  calls.forEach((call, index) => {
    const outcome = applyCall(range, call)
    if (outcome === WRITTEN) return
    if (outcomes.length === 0) outcomes = new Uint8Array(Math.ceil(calls.length / 4))
    outcomes[index >> 2] = (outcomes[index >> 2] ?? 0) | (outcome << (2 * (index & 3)))
  })
  retries.remember(batch, version, outcomes)
  return version
}

/** The result that each call would have had by itself, or undefined if it was not done. */
export function resultsOfBatch(count: number, version: number, outcomes = NO_BYTES): (Result | undefined)[] {
  const results: (Result | undefined)[] = []
  for (let index = 0; index < count; index++) {
    const outcome = ((outcomes[index >> 2] ?? WRITTEN) >> (2 * (index & 3))) & 3
    if (outcome === WRITTEN) results.push(++version)
    else results.push(outcome === UNCHANGED ? DONE : outcome === UNMET ? CONDITION_FAILED : undefined)
  }
  return results
}

function applyCall(range: RangeContents, call: Mutation): number {
  const mutations = [call]
  const refusal = refusalOf(range, mutations)
  if (refusal !== undefined) return refusal === CONDITION_FAILED ? UNMET : NOT_DONE
  return mutate(range, mutations) === DONE ? UNCHANGED : WRITTEN
}
