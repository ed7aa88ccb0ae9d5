import {
  ABORT,
  BATCH_KEYS_MAX,
  bytesOf,
  checkRwSet,
  checkMutations,
  type ReadWriteSet,
  clip,
  COMMIT,
  type Commits,
  contains,
  DECIDE,
  DONE,
  extentOf,
  lockSpansOf,
  boundingSpanOf,
  isAscending,
  isBoundary,
  KEEP_ALIVE,
  type Key,
  keyAfter,
  keysOf,
  minKey,
  MOVED,
  OUTCOME,
  packRwSet,
  type Part,
  PREPARE,
  RangewaveError,
  REFUSED,
  RESOLVE,
  type Span,
  SPANS_RANGES,
  START,
  sum,
  unpackRwSet,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../peer/context.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { checkTicket, countServed, keyOfMutation, malformed, writeReply } from '../serving/requests.js'
import { type Destination, submitWhenUnlocked } from '../serving/lock-queue.js'
import { Resolver } from './resolver.js'

const COMMIT_ID = /^[0-9a-f]{16}$/

/** A part holds a key or a span, and a span is cut once for each range that it crosses. */
const PARTS_MAX = 2 * BATCH_KEYS_MAX

/** A decision record cannot be cut, so it must fit in a piece. */
const DECISION_BYTES_MAX = 2 * 1024 * 1024

/** Batches and transactions that write: in one log entry, or in two phases. */
export function serveCommits(context: PeerContext, replicas: LocalReplicas, dispatcher: Dispatcher): void {
  const resolverOf = replicas.perPrimary((primary) => new Resolver(context, primary))

  dispatcher.onChange(COMMIT, async (primary, commit, to) => {
    checkTicket(context, commit)
    const rwSet = unpackRwSet(commit.rwSet)
    checkRwSet(rwSet)
    checkAddress(to, boundingSpanOf(rwSet)?.lo)
    const result = await submitWhenUnlocked(context, primary, { ...commit, type: 'commit' }, lockSpansOf(rwSet), to)
    if (result !== SPANS_RANGES && result !== MOVED) countServed(context, primary.replica, rwSet.writes, keyOfMutation)
    return writeReply(context, primary, result)
  })

  dispatcher.onChange(PREPARE, async (primary, prepare, to) => {
    const { state, commits } = primary.replica.range
    const { id, anchor, lo } = prepare.part
    checkTicket(context, prepare)
    const hi = minKey(prepare.part.hi, state.hi)
    const rwSet = clip(checkedRwSetOf(prepare.part, to), { lo, hi })
    checkRoom(context, commits, prepare.part, rwSet)
    const part = { id, anchor, lo, hi, rwSet: packRwSet(rwSet) }
    const command = { ...prepare, part, type: 'prepare' } as const
    const result = await submitWhenUnlocked(context, primary, command, lockSpansOf(rwSet), to)
    if (result !== DONE) return writeReply(context, primary, result)
    if (!contains(state, lo)) return undefined
    countServed(context, primary.replica, rwSet.writes, keyOfMutation)
    resolverOf(primary).heardOf(id)
    const reached = commits.reached(id)
    return reached > lo ? { result, reached } : { result: REFUSED }
  })

  dispatcher.onChange(DECIDE, async (primary, decide, to) => {
    checkTicket(context, decide)
    checkAddress(to, decide.anchor)
    checkEnding(decide)
    const result = await primary.submit({ ...decide, type: 'decide' })
    const decision = primary.replica.range.commits.decision(decide.id)
    if (decision?.committed) resolverOf(primary).finish(decision)
    return writeReply(context, primary, result)
  })

  dispatcher.onChange(ABORT, async (primary, { id, parts }, to) => {
    checkAddress(to, to.key)
    checkEnding({ id, parts })
    const result = await primary.submit({ type: 'abort', id, anchor: to.key })
    if (result === DONE) context.tasks.spawn(() => resolverOf(primary).resolve({ id, committed: false }, parts))
    return result === MOVED ? undefined : {}
  })

  dispatcher.onChange(KEEP_ALIVE, (primary, { id }) => {
    resolverOf(primary).heardOf(id)
    return Promise.resolve({})
  })

  dispatcher.onRead(OUTCOME, ({ range }, { id }) => {
    const decision = range.commits.decision(id)
    return { outcome: !decision ? 'aborted' : decision.committed ? 'committed' : 'pending' } as const
  })

  dispatcher.onChange(RESOLVE, async (primary, { id, committed }, { key }) => {
    const { state, commits } = primary.replica.range
    await primary.submit({ type: 'resolve', id, committed })
    // A piece that was adopted just after the command may have brought more parts.
    return contains(state, key) && commits.partsOf(id).length === 0 ? { reached: state.hi } : undefined
  })
}

export function checkAddress({ key, below }: Destination, lowest: Key | undefined): void {
  if (below || key !== lowest || !isBoundary(key)) throw malformed('a commit is addressed to its lowest key')
}

function checkedRwSetOf({ id, anchor, lo, hi, rwSet: packed }: Part, to: Destination): ReadWriteSet {
  const rwSet = unpackRwSet(packed)
  checkRwSet(rwSet)
  checkAddress(to, lo)
  const boundingSpan = boundingSpanOf(rwSet)
  const anchored = COMMIT_ID.test(id) && anchor <= lo && isBoundary(keyAfter(anchor))
  if (!anchored || boundingSpan?.lo !== lo || boundingSpan.hi !== hi)
    throw malformed('a part names its commit, anchor and bounds')
  return rwSet
}

function checkEnding({ id, parts }: { id: string; parts: readonly Span[] }): void {
  if (!COMMIT_ID.test(id) || parts.length > PARTS_MAX || !isAscending(parts)) {
    throw malformed('a decision names its commit, and its parts in order')
  }
  if (bytesOf(parts.map(extentOf)) > DECISION_BYTES_MAX) {
    throw new RangewaveError('TOO_LARGE', 'the commit has long keys in too many ranges; split it')
  }
}

/** A commit that has begun here may go on, or commits that each hold some of the room would wait for each other. */
function checkRoom({ tunables }: PeerContext, commits: Commits, { id, lo }: Part, rwSet: ReadWriteSet): void {
  const own = commits.partsOf(id)
  if (own.length === 0 && sum(commits.held().map(({ bytes }) => bytes)) > tunables.pendingBytesMax) {
    throw new RangewaveError('OVERLOADED', 'the range has too many commits under way')
  }
  const rwSets = [...own.map((held) => clip(held.rwSet, { lo: START, hi: lo })), rwSet]
  checkMutations(rwSets.flatMap(keysOf))
  if (rwSets.flatMap(({ spans }) => spans).length > PARTS_MAX) throw malformed('a commit has few spans')
}
