import type { Model, Operation } from './model.js'
import { type Prefix, Search } from './search.js'

/** `undecided` means that the search ran out of room. Treat it as a failure of the run, and never as a pass. */
export type Linearizability = { verdict: 'linearizable' } | { verdict: 'violation' | 'undecided'; explanation: string }

const NEIGHBOURS_MAX = 4

/**
 * Whether each operation can be given an instant between its start and end at which the model agrees with it.
 *
 * @example
 * checkLinearizable(registerModel, [
 *   { action: { type: 'write', value: 1 }, start: 0, end: 1 },
 *   { action: { type: 'read', value: null }, start: 2, end: 3 },
 * ]).verdict // 'violation'
 */
export function checkLinearizable<State, Action>(
  model: Model<State, Action>,
  operations: readonly Operation<Action>[],
): Linearizability {
  // Refuting a history means trying every way to spend its unknown operations, unless it fails even with plenty.
  const lenient = operations.some(({ end }) => end === Infinity) ? new Search(model, operations, true).run() : undefined
  const outcome = lenient?.verdict === 'violation' ? lenient : new Search(model, operations, false).run()
  if (outcome.verdict === 'linearizable') return outcome
  const headline = outcome.verdict === 'violation' ? 'no order explains' : 'undecided: the search ran out of room at'
  return { verdict: outcome.verdict, explanation: explain(headline, outcome.furthest) }
}

function explain<State, Action>(headline: string, furthest: Prefix<State, Action>): string {
  const [stuck, ...alongside] = furthest.open
    .map(({ operation }) => operation)
    .sort((a, b) => a.end - b.end)
    .slice(0, 1 + NEIGHBOURS_MAX)
    .map(describe)
  const placed: string[] = []
  for (let last = furthest.last; last && placed.length < NEIGHBOURS_MAX; last = last.before.last) {
    placed.unshift(describe(last.operation))
  }
  return [
    `${headline} ${stuck}`,
    ...placed.map((text) => `  after     ${text}`),
    `  in state  ${JSON.stringify(furthest.state)}`,
    ...alongside.map((text) => `  alongside ${text}`),
  ].join('\n')
}

function describe<Action>(operation: Operation<Action>): string {
  return operation.describe?.() ?? `${JSON.stringify(operation.action)} from ${operation.start} to ${operation.end}`
}
