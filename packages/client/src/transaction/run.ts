import {
  aborted,
  backoffMs,
  byKey,
  type ReadWriteSet,
  hasCode,
  invalid,
  RangewaveError,
  sleep,
} from '@rangewave/protocol'
import type { CallOptions } from '../input/options.js'
import { commitRwSet } from './commit.js'
import { type TransactionContext, Transaction } from './transaction.js'
import { validateReads } from './validate.js'
import { TransactionBuffer } from './buffer.js'

export interface TransactionOptions extends CallOptions {
  /** How often the callback may run again after a conflict, within `timeout`. The default is 100. */
  retries?: number | undefined
}

const DEFAULT_RETRIES = 100
const BACKOFF_FIRST_MS = 2
const BACKOFF_CAP_MS = 250

type Work<V, K, T> = (tx: Transaction<V, K>) => T | Promise<T>

export async function runTransaction<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  { retries = DEFAULT_RETRIES }: TransactionOptions,
): Promise<T> {
  if (typeof work !== 'function') throw invalid('transaction takes a function')
  if (!Number.isSafeInteger(retries) || retries < 0) throw invalid('retries must be a whole number, 0 or more')
  const { clock, random } = context.session.ports
  const { deadlineMs, signal } = context.call
  for (let conflicts = 0; ; conflicts++) {
    if (signal?.aborted) throw aborted(signal)
    const startMs = clock.now()
    const outcome = await runOnce(context, work)
    if (outcome) return outcome.result
    const pauseMs = backoffMs(random, conflicts, BACKOFF_FIRST_MS, BACKOFF_CAP_MS)
    // A run that meets the deadline in mid-commit could not say what came of it.
    const runMs = clock.now() - startMs
    if (conflicts === retries || clock.now() + pauseMs + 2 * runMs >= deadlineMs) {
      throw new RangewaveError(
        'CONFLICT',
        `other writes got in the way of all ${conflicts + 1} tries; nothing was changed`,
      )
    }
    await sleep(clock, pauseMs, signal)
  }
}

/** Undefined on a conflict. */
async function runOnce<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
): Promise<{ result: T } | undefined> {
  const { session, writer, call } = context
  const buffer = new TransactionBuffer()
  let ended = false
  let outcome: { result: T } | { error: unknown }
  try {
    outcome = { result: await work(new Transaction(context, buffer, () => ended)) }
  } catch (error) {
    outcome = { error }
  }
  ended = true
  const rwSet = buffer.rwSet()
  if (!rwSet) return undefined
  if ('result' in outcome) {
    const committing = rwSet.writes.length > 0
    return (await (committing ? commitRwSet(session, writer, rwSet, { ...call }) : validateReads(session, rwSet, call)))
      ? outcome
      : undefined
  }
  // The callback may have thrown only because it saw a state that never was.
  const unreachable = hasCode(outcome.error, 'UNAVAILABLE', 'OVERLOADED', 'ABORTED', 'CLOSED')
  if (unreachable || (await validateReads(session, withoutWrites(rwSet), call))) throw outcome.error
  return undefined
}

function withoutWrites({ writes, reads, spans }: ReadWriteSet): ReadWriteSet {
  const read = [...writes, ...reads].filter(({ ifVersion }) => ifVersion !== undefined)
  return {
    writes: [],
    reads: read.map(({ key, ifVersion }) => ({ key, value: undefined, ifVersion })).sort(byKey),
    spans,
  }
}
