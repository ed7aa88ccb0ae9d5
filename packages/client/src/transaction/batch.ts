import { byKey, checkValue, invalid, type Key, type Mutation, RangewaveError } from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { encodeKey } from '../input/encoding.js'
import { checkNames } from '../input/option-names.js'
import { type Conditions, type KeyInput, requiredVersion } from '../input/options.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from '../write/writer.js'
import { commitRwSet } from './commit.js'

/** One step of a `batch`. Its condition is about the key as it was before the batch. */
export type BatchOperation<V = string> = Conditions &
  ({ type: 'put'; key: KeyInput; value: V } | { type: 'del'; key: KeyInput })

export function encodeBatch<V>(
  operations: Iterable<BatchOperation<V>>,
  encodeValue: (value: V) => Uint8Array,
): Mutation[] {
  if (typeof operations?.[Symbol.iterator] !== 'function') throw invalid('batch takes a list of { type, key, value }')
  return Array.from(operations, (operation) => {
    if (operation?.type !== 'put' && operation?.type !== 'del') throw invalid("a batch's types are 'put' and 'del'")
    checkNames(operation, NAMES.operation)
    const value = operation.type === 'put' ? encodeValue(operation.value) : undefined
    if (value) checkValue(value)
    return { key: encodeKey(operation.key), value, ifVersion: requiredVersion(operation) }
  })
}

/** Of two mutations of one key the later wins, and the conditions of both apply. */
export async function commitBatch(
  session: Session,
  writer: Writer,
  mutations: readonly Mutation[],
  call: Call,
): Promise<void> {
  const latest = new Map<Key, Mutation>()
  let possible = true
  for (const mutation of mutations) {
    const ifVersion = latest.get(mutation.key)?.ifVersion ?? mutation.ifVersion
    possible &&= ifVersion === (mutation.ifVersion ?? ifVersion)
    latest.set(mutation.key, { ...mutation, ifVersion })
  }
  const writes = [...latest.values()].sort(byKey)
  if (possible && (await commitRwSet(session, writer, { writes, reads: [], spans: [] }, call)).committed) return
  throw new RangewaveError('CONDITION_FAILED', 'a condition of the batch does not hold, so nothing was changed')
}
