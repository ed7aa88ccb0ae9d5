import {
  aborted,
  backoffMs,
  byKey,
  type ReadWriteSet,
  hasCode,
  invalid,
  type Key,
  onAbort,
  RangewaveError,
  sleep,
} from '@rangewave/protocol'
import type { TransactionOptions } from '../input/options.js'
import { outOfTime, reserveMs } from '../rpc/call.js'
import { commitRwSet } from './commit.js'
import { type TransactionContext, Transaction } from './transaction.js'
import { Turns } from './turns.js'
import { validateReads } from './validate.js'
import { TransactionBuffer } from './buffer.js'

const DEFAULT_RETRIES = 100
const BACKOFF_FIRST_MS = 2
const BACKOFF_CAP_MS = 250

type Work<V, K, T> = (tx: Transaction<V, K>) => T | Promise<T>

type Outcome<T> = { result: T } | { error: unknown }

/** A run that lost to another write. */
interface Conflict {
  contended?: Key | undefined
}

export async function runTransaction<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  { retries = DEFAULT_RETRIES }: TransactionOptions,
): Promise<T> {
  if (typeof work !== 'function') throw invalid('transaction takes a function')
  if (!Number.isSafeInteger(retries) || retries < 0) throw invalid('retries must be a whole number, 0 or more')
  const { session, call } = context
  const { clock, random } = session.ports
  const turns = new Turns(session)
  try {
    for (let conflicts = 0; ; conflicts++) {
      if (call.signal?.aborted) throw aborted(call.signal)
      const startMs = clock.now()
      const run = await runOnce(context, work, conflicts < retries ? turns.idIfRoom : undefined)
      if ('result' in run) return run.result
      // A run that starts later than this would meet the deadline before it could commit.
      const deadlineMs = call.deadlineMs - reserveMs(call) - 2 * (clock.now() - startMs)
      const queued = run.contended !== undefined && turns.add(run.contended)
      const pauseMs = queued ? 0 : backoffMs(random, conflicts, BACKOFF_FIRST_MS, BACKOFF_CAP_MS)
      if (conflicts === retries || clock.now() + pauseMs >= deadlineMs) throw gaveUp(conflicts + 1)
      if (!queued) await sleep(clock, pauseMs, call.signal)
      await turns.take({ ...call, deadlineMs })
      if (clock.now() >= deadlineMs) throw gaveUp(conflicts + 1)
    }
  } finally {
    turns.end()
  }
}

function gaveUp(tries: number): RangewaveError {
  return new RangewaveError('CONFLICT', `other writes got in the way of all ${tries} tries; nothing was changed`)
}

async function runOnce<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  turn: string | undefined,
): Promise<{ result: T } | Conflict> {
  const { session, writer, call } = context
  const buffer = new TransactionBuffer()
  const outcome = await runCallback(context, work, buffer)
  const rwSet = buffer.rwSet()
  if (!rwSet) return {}
  if ('result' in outcome) {
    if (rwSet.writes.length === 0) return (await validateReads(session, rwSet, call)) ? outcome : {}
    const { committed, contended } = await commitRwSet(session, writer, rwSet, call, turn)
    return committed ? outcome : { contended }
  }
  // The callback may have thrown only because it saw a state that never was.
  const unreachable = hasCode(outcome.error, 'UNAVAILABLE', 'OVERLOADED', 'ABORTED', 'CLOSED')
  if (unreachable || (await validateReads(session, withoutWrites(rwSet), call))) throw outcome.error
  return {}
}

/**
 * Gives what the callback returned or threw. Rejects if the time is up, the signal fires or the client closes first.
 * The callback cannot be stopped, but its `tx` then refuses all calls, and whatever comes of it is dropped.
 */
function runCallback<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  buffer: TransactionBuffer,
): Promise<Outcome<T>> {
  const { ports, rpc } = context.session
  const { deadlineMs, signal } = context.call
  return new Promise((resolve, reject) => {
    const closed = (): RangewaveError => new RangewaveError('CLOSED', 'the client is closed')
    if (rpc.closed.aborted) return reject(closed())
    let ended = false
    const end = (outcome: Outcome<T> | RangewaveError): void => {
      ended = true
      for (const cancel of watches) cancel?.()
      if (outcome instanceof RangewaveError) reject(outcome)
      else resolve(outcome)
    }
    const watches = [
      ports.clock.after(deadlineMs - ports.clock.now(), () => end(outOfTime())),
      onAbort(rpc.closed, () => end(closed())),
      signal && onAbort(signal, () => end(aborted(signal))),
    ]
    new Promise<T>((settle) => settle(work(new Transaction(context, buffer, () => ended)))).then(
      (result) => end({ result }),
      (error: unknown) => end({ error }),
    )
  })
}

function withoutWrites({ writes, reads, spans }: ReadWriteSet): ReadWriteSet {
  const read = [...writes, ...reads].filter(({ ifVersion }) => ifVersion !== undefined)
  return {
    writes: [],
    reads: read.map(({ key, ifVersion }) => ({ key, value: undefined, ifVersion })).sort(byKey),
    spans,
  }
}
