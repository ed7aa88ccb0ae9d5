import { contains } from '../base/keys.js'
import { CONDITION_FAILED, DONE, FORGOTTEN, MOVED, type Result, SPANS_RANGES, type Write } from './commands.js'
import type { RangeContents } from './contents.js'
import { ABSENT, encodeRow, type Mutation, rowVersion, unpackMutations } from './row.js'

export function applyWrite(range: RangeContents, write: Write): Result {
  const mutations = unpackMutations(write.mutations)
  const first = mutations[0]
  if (!first || !contains(range.state, first.key)) return MOVED
  const earlier = range.retries.recall(write)
  if (earlier !== 'new') return earlier === 'forgotten' ? FORGOTTEN : earlier
  // A refusal is remembered too: the client acts on it, so a late duplicate must not succeed.
  const result = refusalOf(range, mutations) ?? mutate(range, mutations)
  range.retries.remember(write, result)
  return result
}

function refusalOf({ state, rows }: RangeContents, mutations: readonly Mutation[]): Result | undefined {
  if (!mutations.every(({ key }) => contains(state, key))) return SPANS_RANGES
  for (const { key, ifVersion } of mutations) {
    if (ifVersion === undefined) continue
    const row = rows.get(key)
    if ((row ? rowVersion(row) : ABSENT) !== ifVersion) return CONDITION_FAILED
  }
  return undefined
}

function mutate({ state, rows }: RangeContents, mutations: readonly Mutation[]): Result {
  const version = state.version + 1
  for (const { key, value } of mutations) {
    const before = rows.get(key)
    if (!before && !value) continue
    rows.replace(key, before, value && encodeRow(version, value))
    state.version = version
  }
  return state.version === version ? version : DONE
}
