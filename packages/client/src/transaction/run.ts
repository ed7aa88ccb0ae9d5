import {
  aborted,
  backoffMs,
  byKey,
  EVERYTHING,
  hasCode,
  ignoreExpected,
  invalid,
  type Key,
  LEVEL_2,
  onAbort,
  RangewaveError,
  type ReadWriteSet,
  sleep,
  SNAPSHOT_LIFE_MS_MAX,
  type Span,
} from '@rangewave/protocol'
import type { TransactionOptions } from '../input/options.js'
import { outOfTime, reserveMs } from '../rpc/call.js'
import { Moment } from '../snapshot/moment.js'
import { commitRwSet } from './commit.js'
import { SnapshotReads } from './snapshot-reads.js'
import { type TransactionContext, Transaction } from './transaction.js'
import { Turns } from './turns.js'
import { validateReads } from './validate.js'
import { TransactionBuffer } from './buffer.js'

const DEFAULT_RETRIES = 100
const BACKOFF_FIRST_MS = 2
const BACKOFF_CAP_MS = 250

/** How much of its spare time a transaction waits for its turns. The rest is for runs without them. */
const TURN_WAIT_SHARE = 0.5

/** A read-only transaction turns to a snapshot after this many conflicts, or at the first if it has read this many keys. */
const SNAPSHOT_AFTER = { conflicts: 3, keys: 64 }

/** Of the time left. If no snapshot has come by then, the run goes without. */
const OPENING_SHARE = 1 / 3

type Work<V, K, T> = (tx: Transaction<V, K>) => T | Promise<T>

type Outcome<T> = { result: T } | { error: unknown }

/** A run that lost to another write. */
interface Conflict {
  contended?: Key | undefined
  /** It only gave way to a transaction that has the turn. Its reads may still be good. */
  outOfTurn?: boolean | undefined
  /** It has read outside its snapshot. */
  hasStrayed?: boolean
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
  let snapshotSpan: Span | undefined
  try {
    for (let conflicts = 0; ; conflicts++) {
      if (call.signal?.aborted) throw aborted(call.signal)
      const startMs = clock.now()
      // A run that starts later than this would meet the deadline before it could commit.
      const spareMs = (): number => call.deadlineMs - reserveMs(call) - 2 * (clock.now() - startMs) - clock.now()
      // Only a run that can be followed by another gives way, so a turn never ends a transaction.
      const turnId = (): string | undefined => (conflicts < retries && spareMs() > 0 ? turns.idIfRoom : undefined)
      const buffer = new TransactionBuffer()
      const run = await (snapshotSpan
        ? runOnSnapshot(context, work, buffer, snapshotSpan, turnId)
        : runOnce(context, work, buffer, turnId))
      if ('result' in run) return run.result
      const isStarving = conflicts + 1 >= SNAPSHOT_AFTER.conflicts || buffer.readCount >= SNAPSHOT_AFTER.keys
      // One whose reads strayed from a snapshot may well do so again.
      if (buffer.hasWrites || session.rpc.clusterLevel < LEVEL_2) snapshotSpan = undefined
      else if (snapshotSpan) snapshotSpan = run.hasStrayed ? EVERYTHING : snapshotSpan
      else if (isStarving) snapshotSpan = buffer.askedSpan
      if (conflicts === retries) throw outOfRetries(conflicts + 1)
      const lastStartMs = clock.now() + spareMs()
      const queued = run.contended !== undefined && turns.add(run.contended)
      if (!run.outOfTurn) {
        const pauseMs = queued ? 0 : backoffMs(random, conflicts, BACKOFF_FIRST_MS, BACKOFF_CAP_MS)
        if (clock.now() + pauseMs >= lastStartMs) throw noTimeToRetry(conflicts + 1)
        if (!queued) await sleep(clock, pauseMs, call.signal)
      }
      await turns.take({ ...call, deadlineMs: clock.now() + (lastStartMs - clock.now()) * TURN_WAIT_SHARE })
    }
  } finally {
    turns.end()
  }
}

function outOfRetries(tries: number): RangewaveError {
  return new RangewaveError('CONFLICT', `other writes got in the way of all ${tries} tries; nothing was changed`)
}

function noTimeToRetry(tries: number): RangewaveError {
  return new RangewaveError(
    'CONFLICT',
    `other writes got in the way, and no time was left for try ${tries + 1}; nothing was changed; raise the timeout`,
  )
}

/** A run that reads only from the snapshot, and writes nothing, cannot conflict. Any other ends as usual. */
async function runOnSnapshot<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  buffer: TransactionBuffer,
  span: Span,
  turnId: () => string | undefined,
): Promise<{ result: T } | Conflict> {
  const { session, call } = context
  const lifeMs = Math.min(call.deadlineMs - call.startMs, SNAPSHOT_LIFE_MS_MAX)
  const nowMs = session.ports.clock.now()
  const opening = { ...call, deadlineMs: nowMs + (call.deadlineMs - nowMs) * OPENING_SHARE }
  const moment = await Moment.open(session, span, lifeMs, opening).catch(ignoreExpected)
  if (!moment) return runOnce(context, work, buffer, turnId)
  session.ports.log.debug({}, 'a transaction turned to a snapshot')
  const rows = new SnapshotReads(session, moment, context.rows)
  const outcome = await runCallback({ ...context, rows }, work, buffer).finally(() => void moment.close())
  if (moment.isLost) return {}
  if (buffer.hasWrites || rows.hasStrayed)
    return { ...(await conclude(context, outcome, buffer, turnId)), hasStrayed: rows.hasStrayed }
  if ('error' in outcome) throw outcome.error
  return outcome
}

async function runOnce<V, K, T>(
  context: TransactionContext<V, K>,
  work: Work<V, K, T>,
  buffer: TransactionBuffer,
  turnId: () => string | undefined,
): Promise<{ result: T } | Conflict> {
  return conclude(context, await runCallback(context, work, buffer), buffer, turnId)
}

/** `turnId` gives the id to commit under, or undefined if the commit is to ignore turns from now on. */
async function conclude<V, K, T>(
  { session, writer, call }: TransactionContext<V, K>,
  outcome: Outcome<T>,
  buffer: TransactionBuffer,
  turnId: () => string | undefined,
): Promise<{ result: T } | Conflict> {
  const rwSet = buffer.rwSet()
  if (!rwSet) return {}
  if ('result' in outcome) {
    if (rwSet.writes.length === 0) return (await validateReads(session, rwSet, call)) ? outcome : {}
    let commit = await commitRwSet(session, writer, rwSet, call, hasReads(rwSet) ? turnId() : undefined)
    // The refusal came too late for another run.
    if (commit.outOfTurn && turnId() === undefined) commit = await commitRwSet(session, writer, rwSet, call)
    return commit.committed ? outcome : commit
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

/** A transaction that read nothing cannot lose a conflict, so a turn would save it nothing. */
function hasReads({ writes, reads, spans }: ReadWriteSet): boolean {
  return reads.length > 0 || spans.length > 0 || writes.some(({ ifVersion }) => ifVersion !== undefined)
}

function withoutWrites({ writes, reads, spans }: ReadWriteSet): ReadWriteSet {
  const read = [...writes, ...reads].filter(({ ifVersion }) => ifVersion !== undefined)
  return {
    writes: [],
    reads: read.map(({ key, ifVersion }) => ({ key, value: undefined, ifVersion })).sort(byKey),
    spans,
  }
}
