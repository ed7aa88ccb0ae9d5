import type { Key } from '@rangewave/protocol'
import {
  type RecordedCall,
  describeCall,
  describeObservation,
  endOrder,
  mayHaveHappened,
  type Observation,
  type WriteCall,
} from './calls.js'
import { keyModel } from './key-model.js'
import { keyOperations } from './key-operations.js'
import { checkLinearizable } from './linearizability.js'
import { checkScanShape, scanObservations } from './scans.js'

interface KeyHistory {
  writes: WriteCall[]
  observations: Observation[]
  staleObservations: Observation[]
}

/**
 * The violations in the history of a store that started empty: at most one for each scan and each key.
 * Each key must be linearizable, with every scan that covered it counted as a read of it.
 * A stale read need only return what some put may have written by then.
 */
export function checkHistory({ calls }: { calls: readonly RecordedCall[] }): string[] {
  const violations: string[] = []
  const keys = new Map<Key, KeyHistory>()
  const historyOf = (key: Key): KeyHistory => {
    const history = keys.get(key) ?? { writes: [], observations: [], staleObservations: [] }
    keys.set(key, history)
    return history
  }
  for (const call of calls) {
    if (call.type === 'get') {
      const observation = { call, value: call.value, version: call.version }
      if (call.outcome === 'ok')
        historyOf(call.key)[call.stale ? 'staleObservations' : 'observations'].push(observation)
    } else if (call.type !== 'scan') historyOf(call.key).writes.push(call)
  }
  for (const call of calls) {
    if (call.type !== 'scan') continue
    const fault = checkScanShape(call)
    if (fault) violations.push(`${describeCall(call)}: ${fault}`)
    else
      for (const [key, observation] of scanObservations(call, keys.keys()))
        historyOf(key).observations.push(observation)
  }
  for (const [key, history] of keys) {
    const fault = checkOrigins(history) ?? checkOrder(history)
    if (fault) violations.push(`key ${JSON.stringify(key)}: ${fault}`)
  }
  return violations
}

/** Each value read has one put behind it, and one version. */
function checkOrigins({ writes, observations, staleObservations }: KeyHistory): string | undefined {
  const puts = new Map<string, WriteCall>()
  for (const call of writes) {
    if (call.value === undefined) continue
    if (puts.has(call.value)) return `values must be unique to be checked, but one is reused by ${describeCall(call)}`
    puts.set(call.value, call)
  }
  const versions = new Map<WriteCall, number | undefined>()
  for (const observation of [...observations, ...staleObservations]) {
    if (observation.value === undefined) continue
    const put = puts.get(observation.value)
    if (!put) return `nobody wrote ${describeObservation(observation)}`
    const version = put.version ?? versions.get(put) ?? observation.version
    versions.set(put, version)
    const fault = originFault(observation, put, version)
    if (fault) return `${describeObservation(observation)} ${fault} ${describeCall(put)}`
  }
  return undefined
}

function originFault(observation: Observation, put: WriteCall, version: number | undefined): string | undefined {
  if (!mayHaveHappened(put)) return 'shows a write that did not happen:'
  if (put.start.order > endOrder(observation.call)) return 'came before'
  return (observation.version ?? version) === version ? undefined : `should be v${version}, the version of`
}

function checkOrder({ writes, observations }: KeyHistory): string | undefined {
  const result = checkLinearizable(keyModel, keyOperations(writes, observations))
  return result.verdict === 'linearizable' ? undefined : result.explanation
}
