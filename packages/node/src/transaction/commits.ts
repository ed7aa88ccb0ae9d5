import {
  ABORT,
  BATCH_MAX,
  boundingSpanOf,
  bytesOf,
  checkRwSet,
  clip,
  COMMIT,
  type CommitReply,
  CONDITION_FAILED,
  contains,
  DECIDE,
  type Decide,
  DONE,
  END_TURN,
  extentOf,
  fingerprintOf,
  hasTtl,
  isAscending,
  isBoundary,
  jittered,
  KEEP_ALIVE,
  type Key,
  keyAfter,
  keysOf,
  LEVEL_2,
  lockSpansOf,
  minKey,
  MOVED,
  OUT_OF_TURN,
  OUTCOME,
  overlaps,
  packRwSet,
  type Part,
  PREPARE,
  RangewaveError,
  type ReadWriteSet,
  REFUSED,
  REQUEST_MAX,
  RESOLVE,
  type Result,
  sizeOf,
  sleep,
  type Span,
  SPANS_RANGES,
  sum,
  TAKE_TURN,
  type Ticket,
  unpackRwSet,
  VALUE_BYTES_MAX,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { checkTicket, checkUpgraded, countServed, keyOfMutation, malformed, writeReply } from '../serving/requests.js'
import { type Destination, lockQueueOf, patienceMs } from '../serving/lock-queue.js'
import { hasUniqueIndex, objectionTo } from '../upkeep/commit-check.js'
import { withEntries } from '../upkeep/upkeep.js'
import { Resolver } from './resolver.js'
import { checkCommitSize, Room } from './room.js'
import { Turns } from './turns.js'

const COMMIT_ID = /^[0-9a-f]{16}$/

/** A part holds a key or a span, and a span is cut once for each range that it crosses. */
const PARTS_MAX = 2 * REQUEST_MAX.keys

/** A decision record cannot be cut, so it must fit in a piece. */
const DECISION_BYTES_MAX = 2 * 1024 * 1024

/** A client of release 0.1 sends all of a commit within one range at once. Above this it is made to send parts. */
const ONE_ENTRY_BYTES_MAX = 2 * VALUE_BYTES_MAX

/** Batches and transactions that write: in one log entry, or in two phases. */
export function serveCommits(context: PeerContext, replicas: LocalReplicas, dispatcher: Dispatcher): void {
  const resolverOf = replicas.perPrimary((primary) => new Resolver(context, primary))
  replicas.chores.add((primary) => resolverOf(primary).sweep())
  const roomOf = replicas.perPrimary((primary) => new Room(context, primary))
  const turnsOf = replicas.perPrimary((primary) => new Turns(context, primary))

  /** The refusal for a transaction that must wait for its turn. One that was applied before gets its result instead. */
  function outOfTurn(
    primary: Primary,
    request: Ticket & { turn?: string },
    rwSet: ReadWriteSet,
  ): CommitReply | undefined {
    if (request.turn === undefined || primary.replica.range.retries.recall(request) !== 'new') return undefined
    const contended = turnsOf(primary).takenKey(rwSet, request.turn)
    return contended === undefined ? undefined : { result: OUT_OF_TURN, contended }
  }

  function commitReply(
    primary: Primary,
    request: Ticket & { turn?: string },
    rwSet: ReadWriteSet,
    result: Result,
  ): CommitReply | undefined {
    if (result !== CONDITION_FAILED) return writeReply(context, primary, result)
    if (request.turn !== undefined) return { result, contended: turnsOf(primary).staleKey(rwSet) }
    const { retries } = primary.replica.range
    const fingerprint = retries.recall(request) === result ? retries.outcomesOf(request) : undefined
    return {
      result,
      unmet: fingerprint && keysOf(rwSet).find(({ key }) => fingerprintOf(key).equals(fingerprint))?.key,
    }
  }

  async function abort(primary: Primary, { id, parts }: Pick<Decide, 'id' | 'parts'>, anchor: Key): Promise<Result> {
    const result = await primary.submit({ type: 'abort', id, anchor })
    if (result === DONE) context.tasks.spawn(() => resolverOf(primary).resolve({ id, committed: false }, parts))
    return result
  }

  dispatcher.onChange(COMMIT, async (primary, commit, to) => {
    checkTicket(context, commit)
    const rwSet = unpackRwSet(commit.rwSet)
    checkRwSet(rwSet)
    checkAddress(to, boundingSpanOf(rwSet)?.lo)
    if (rwSet.writes.some(hasTtl)) checkUpgraded(context)
    if (context.cluster.level >= LEVEL_2 && sizeOf(keysOf(rwSet)).bytes > ONE_ENTRY_BYTES_MAX) {
      // Deciding no commit records `REFUSED` for the ticket, so that no other attempt with it can take effect later.
      const refusal = await primary.submit({ ...commit, type: 'decide', id: '', anchor: to.key, parts: [] })
      return writeReply(context, primary, refusal)
    }
    const refusal = outOfTurn(primary, commit, rwSet)
    if (refusal) return refusal
    const result = await withEntries(
      context,
      primary,
      { ticket: commit, mutations: rwSet.writes, kind: 'atomic' },
      (indexed) => lockQueueOf(context, primary).submit({ ...commit, type: 'commit', indexed }, lockSpansOf(rwSet), to),
    )
    if (result !== SPANS_RANGES && result !== MOVED) countServed(context, primary.replica, rwSet.writes, keyOfMutation)
    return commitReply(primary, commit, rwSet, result)
  })

  dispatcher.onChange(PREPARE, async (primary, prepare, destination) => {
    const to = prepare.parallel ? { ...destination, timeoutMs: context.tunables.holdMs / 2 } : destination
    const { state, commits } = primary.replica.range
    const { id, anchor, lo } = prepare.part
    checkTicket(context, prepare)
    const hi = minKey(prepare.part.hi, state.hi)
    const rwSet = clip(checkedRwSetOf(prepare.part, to), { lo, hi })
    if (rwSet.writes.some(hasTtl)) checkUpgraded(context)
    const { whole = sizeOf(keysOf(rwSet)) } = prepare
    checkCommitSize(context, [whole])
    checkShare(context, primary, prepare.part, rwSet)
    const refusal = outOfTurn(primary, prepare, rwSet)
    if (refusal) return refusal
    const part = { id, anchor, lo, hi, rwSet: hi === prepare.part.hi ? prepare.part.rwSet : packRwSet(rwSet) }
    // The waits for room and for locks together still end before the sender's timeout.
    const result = await withEntries(
      context,
      primary,
      { ticket: prepare, mutations: rwSet.writes, kind: 'part' },
      (indexed) =>
        roomOf(primary).run(id, whole.bytes, patienceMs(context, to) / 2, () =>
          lockQueueOf(context, primary).submit({ ...prepare, part, type: 'prepare', indexed }, lockSpansOf(rwSet), to),
        ),
    )
    if (result !== DONE) return commitReply(primary, prepare, rwSet, result)
    if (!contains(state, lo)) return undefined
    countServed(context, primary.replica, rwSet.writes, keyOfMutation)
    resolverOf(primary).heardOf(id)
    const reached = commits.reached(id, prepare.part.hi)
    if (reached <= lo) return { result: REFUSED }
    const spans = commits
      .partsOf(id)
      .flatMap(({ version, ...held }) =>
        version && overlaps(held, { lo, hi: reached }) ? { lo: held.lo, hi: held.hi, version } : [],
      )
    return { result, reached, reserved: { spans } }
  })

  dispatcher.onChange(TAKE_TURN, async (primary, { id, ageMs }, to) => {
    checkAddress(to, to.key)
    if (!COMMIT_ID.test(id) || !(ageMs >= 0)) throw malformed('a turn names its transaction and its age')
    return { granted: await turnsOf(primary).take(to.key, id, ageMs, patienceMs(context, to)) }
  })

  dispatcher.onChange(END_TURN, (primary, { id }, { key }) => {
    turnsOf(primary).end(key, id)
    return Promise.resolve({})
  })

  dispatcher.onChange(DECIDE, async (primary, decide, to) => {
    checkTicket(context, decide)
    checkAddress(to, decide.anchor)
    checkEnding(decide)
    const isOpen = primary.replica.range.retries.recall(decide) === 'new'
    const objection = isOpen && hasUniqueIndex(primary) ? await objectionTo(context, primary, decide) : undefined
    // Once a commit is aborted its parts go one by one, and those that are left may clash for that reason alone.
    const isPending = primary.replica.range.commits.decision(decide.id)?.committed === false
    if (objection && (await abort(primary, decide, decide.anchor)) === MOVED) return undefined
    const type = resolverOf(primary).takesSteps(decide.id) ? 'decideOnly' : 'decide'
    const recorded = primary.replica.range.retries.recall(decide)
    const result = typeof recorded === 'number' ? recorded : await primary.submit({ ...decide, type })
    const decision = primary.replica.range.commits.decision(decide.id)
    if (decision?.committed) resolverOf(primary).finish(decision)
    if (objection?.code === 'CONDITION_FAILED' && isPending && result === REFUSED) throw objection
    // The client starts over at once, and the write that it has given way to must get through first.
    if (objection) await sleep(context.ports.clock, jittered(context.ports.random, context.tunables.deferredWorkMs))
    return writeReply(context, primary, result)
  })

  dispatcher.onChange(ABORT, async (primary, { id, parts }, to) => {
    checkAddress(to, to.key)
    checkEnding({ id, parts })
    return (await abort(primary, { id, parts }, to.key)) === MOVED ? undefined : {}
  })

  dispatcher.onChange(KEEP_ALIVE, (primary, { id }) => {
    resolverOf(primary).heardOf(id)
    return Promise.resolve({})
  })

  dispatcher.onRead(OUTCOME, ({ range }, { id }) => {
    const decision = range.commits.decision(id)
    return { outcome: !decision ? 'aborted' : decision.committed ? 'committed' : 'pending' } as const
  })

  dispatcher.onChange(RESOLVE, async (primary, outcome, to) => {
    const { state, commits } = primary.replica.range
    await resolverOf(primary).resolveHere(outcome, patienceMs(context, to))
    if (!contains(state, to.key)) return undefined
    // A large commit may need longer, and a piece that was adopted just now may have brought more parts.
    return { reached: commits.partsOf(outcome.id).length === 0 ? state.hi : to.key }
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

/** What a commit holds in this range is within the limits, whatever size it has claimed. */
function checkShare(context: PeerContext, { replica }: Primary, { id, lo }: Part, rwSet: ReadWriteSet): void {
  const earlier = replica.range.commits.partsOf(id).filter((held) => held.hi <= lo)
  checkCommitSize(context, [...earlier.map(({ size }) => size), sizeOf(keysOf(rwSet))])
  const spans = sum(earlier.map((held) => held.rwSet.spans.length)) + rwSet.spans.length
  if (spans > BATCH_MAX.keys + PARTS_MAX) throw malformed('a commit has few spans')
}
