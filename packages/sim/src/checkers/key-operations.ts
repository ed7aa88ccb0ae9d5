import { describeCall, describeObservation, endOrder, type Observation, type WriteCall } from './calls.js'
import type { KeyAction } from './key-model.js'
import type { Operation } from './model.js'

interface Evidence {
  version?: number
  /** When the first read of the value ended. */
  end: number
}

/**
 * One key's calls as operations of the key model. Values are unique, so a read of one settles its put: that took
 * effect before the read ended, and has the version read. Unknown puts that nobody read cannot be dropped, since one
 * may be why a condition failed, but they lose their values, and so the search treats them as alike.
 */
export function keyOperations(
  writes: readonly WriteCall[],
  observations: readonly Observation[],
): Operation<KeyAction>[] {
  const evidence = new Map<string | undefined, Evidence>()
  for (const { call, value, version } of observations) {
    if (value === undefined) continue
    const known = evidence.get(value)
    evidence.set(value, { version: known?.version ?? version, end: Math.min(known?.end ?? Infinity, endOrder(call)) })
  }
  const operations = writes
    .filter(({ outcome }) => outcome !== 'failed')
    .map((call) => writeOperation(call, evidence.get(call.value)))
  chainVersions(operations)
  return operations.concat(observations.map(readOperation))
}

function writeOperation(call: WriteCall, seen: Evidence | undefined): Operation<KeyAction> {
  const start = call.start.order
  const end = call.outcome === 'unknown' ? Math.max(start, seen?.end ?? Infinity) : endOrder(call)
  return { action: writeAction(call, seen), start, end, describe: () => describeCall(call) }
}

function writeAction(call: WriteCall, seen: Evidence | undefined): KeyAction {
  const condition = { ifVersion: call.condition.ifVersion, ifAbsent: call.condition.ifAbsent }
  if (call.outcome === 'conditionFailed') return { type: 'conditionFailed', condition }
  if (call.type === 'del') return { type: 'del', condition }
  return { type: 'put', condition, value: seen && call.value, version: call.version ?? seen?.version }
}

function readOperation(observation: Observation): Operation<KeyAction> {
  const { call, value, version } = observation
  const describe = (): string => describeObservation(observation)
  return { action: { type: 'read', value, version }, start: call.start.order, end: endOrder(call), describe }
}

/** Spares the search from trying every rising subset of the puts that overlap. */
function chainVersions(operations: readonly Operation<KeyAction>[]): void {
  const puts = operations.flatMap(({ action }) =>
    action.type === 'put' && action.version !== undefined ? [{ action, version: action.version }] : [],
  )
  let follows: number | undefined
  for (const { action, version } of puts.sort((a, b) => a.version - b.version)) {
    action.follows = follows
    follows = version
  }
}
