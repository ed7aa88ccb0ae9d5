import {
  ABSENT,
  byKey,
  checkValue,
  compareKeys,
  hasTtl,
  indexFrom,
  invalid,
  type Key,
  keyAfter,
  type Mutation,
  quotedKey,
  RangewaveError,
} from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { encodeKey } from '../input/encoding.js'
import { checkNames } from '../input/option-names.js'
import { type Conditions, type Expiry, type KeyInput, requiredVersion, ttlOf } from '../input/options.js'
import { type Call, checkUpgraded } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { commitRwSet } from './commit.js'

/** One step of a `batch`. Its condition is about the key as it was before the batch. A `check` is only a condition. */
export type BatchOperation<V = string> = Conditions &
  (({ type: 'put'; key: KeyInput; value: V } & Expiry) | { type: 'del' | 'check'; key: KeyInput })

/** It is also a `void`, so that a program which passes a batch on as a `Promise<void>` compiles. */
export type BatchResult = void & {
  /** For each operation, the version of the row that it left. Undefined unless it is a put that no later operation replaced. */
  versions: (number | undefined)[]
}

/** A batch's `CONDITION_FAILED`, with an operation whose condition does not hold. */
export class BatchConditionError extends RangewaveError {
  constructor(
    /** The operation's place in the batch, from 0. */
    readonly index: number,
    /** Its key, as it was given. */
    readonly key: KeyInput,
    message: string,
  ) {
    super('CONDITION_FAILED', message)
  }
}

interface Step extends Mutation {
  given: KeyInput
  writes: boolean
}

export function encodeBatch<V>(
  operations: Iterable<BatchOperation<V>>,
  encodeValue: (value: V) => Uint8Array,
  defaultTtlMs: number | undefined,
): Step[] {
  if (typeof operations?.[Symbol.iterator] !== 'function') throw invalid('batch takes a list of { type, key, value }')
  return Array.from(operations, (operation) => {
    if (!['put', 'del', 'check'].includes(operation?.type))
      throw invalid("a batch's types are 'put', 'del' and 'check'")
    checkNames(operation, NAMES.operation)
    const [value, ttlMs] =
      operation.type === 'put' ? [encodeValue(operation.value), ttlOf(operation) ?? defaultTtlMs] : []
    if (value) checkValue(value)
    const [ifVersion, writes] = [requiredVersion(operation), operation.type !== 'check']
    if (!writes && ifVersion === undefined) throw invalid('a check needs ifVersion or ifAbsent')
    if (!writes && (operation as { value?: V }).value !== undefined)
      throw invalid('a check compares versions, and takes no value')
    return { key: encodeKey(operation.key), given: operation.key, writes, value, ttlMs, ifVersion }
  })
}

/** Of two writes of one key the later wins, and the conditions of both apply. */
export async function commitBatch(
  session: Session,
  writer: Writer,
  steps: readonly Step[],
  call: Call,
): Promise<BatchResult> {
  if (steps.some(hasTtl)) checkUpgraded(session, 'a ttl')
  const winners = new Map<Key, Step>()
  const conditions = new Map<Key, number>()
  for (const step of steps) {
    const { key, ifVersion, writes } = step
    if (writes || !winners.has(key)) winners.set(key, step)
    if (ifVersion === undefined) continue
    if ((conditions.get(key) ?? ifVersion) !== ifVersion)
      throw conditionError(steps, step, 'has two conditions that cannot both hold')
    conditions.set(key, ifVersion)
  }
  const all = [...winners.values()].map((step) => ({ ...step, ifVersion: conditions.get(step.key) })).sort(byKey)
  const rwSet = { writes: all.filter(({ writes }) => writes), reads: all.filter(({ writes }) => !writes), spans: [] }
  const { committed, unmet, written = [] } = await commitRwSet(session, writer, rwSet, call)
  if (!committed)
    throw conditionError(
      steps,
      steps.find(({ key, ifVersion }) => key === unmet && ifVersion !== undefined),
    )
  const starts = written.map(({ lo, version }) => ({ key: lo, version })).sort((a, b) => compareKeys(a.key, b.key))
  const versionAt = (key: Key): number | undefined => starts[indexFrom(starts, keyAfter(key)) - 1]?.version
  const versions = steps.map((step) => (step.value && winners.get(step.key) === step ? versionAt(step.key) : undefined))
  return { versions } as BatchResult
}

/** Peers of the first release do not say which step it was. */
function conditionError(steps: readonly Step[], step: Step | undefined, cause?: string): RangewaveError {
  if (!step)
    return new RangewaveError('CONDITION_FAILED', 'a condition of the batch does not hold, so nothing was changed')
  const key = quotedKey(step.key)
  cause ??= step.ifVersion === ABSENT ? 'exists' : `does not have version ${step.ifVersion}`
  const message = `a condition of the batch does not hold, so nothing was changed: the key ${key} ${cause}`
  return new BatchConditionError(steps.indexOf(step), step.given, message)
}
