import {
  ABORT,
  BATCH_KEYS_MAX,
  bytesOf,
  checkClaim,
  checkMutations,
  type Claim,
  clip,
  COMMIT,
  type Commits,
  contains,
  DECIDE,
  DONE,
  extentOf,
  footprintOf,
  hullOf,
  isAscending,
  isBoundary,
  KEEP_ALIVE,
  type Key,
  keyAfter,
  keysOf,
  minKey,
  MOVED,
  OUTCOME,
  packClaim,
  type Part,
  PREPARE,
  RangewaveError,
  REFUSED,
  RESOLVE,
  type Span,
  SPANS_RANGES,
  START,
  sum,
  unpackClaim,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Core } from '../core/core.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { checkTicket, countServed, keyOfMutation, malformed, writeReply } from '../serving/requests.js'
import { type Destination, submitInTurn } from '../serving/turns.js'
import { Resolver } from './resolver.js'

const COMMIT_ID = /^[0-9a-f]{16}$/

/** A part holds a key or a span, and a span is cut once for each range that it crosses. */
const PARTS_MAX = 2 * BATCH_KEYS_MAX

/** A decision record cannot be cut, so it must fit in a piece. */
const DECISION_BYTES_MAX = 2 * 1024 * 1024

/** Batches and transactions that write: in one log entry, or in two phases. */
export function serveCommits(core: Core, copies: Copies, dispatcher: Dispatcher): void {
  const resolverOf = copies.perPrimary((primary) => new Resolver(core, primary))

  dispatcher.onChange(COMMIT, async (primary, commit, to) => {
    checkTicket(core, commit)
    const claim = unpackClaim(commit.claim)
    checkClaim(claim)
    checkAddress(to, hullOf(claim)?.lo)
    const result = await submitInTurn(core, primary, { ...commit, type: 'commit' }, footprintOf(claim), to)
    if (result !== SPANS_RANGES && result !== MOVED) countServed(core, primary.copy, claim.writes, keyOfMutation)
    return writeReply(core, primary, result)
  })

  dispatcher.onChange(PREPARE, async (primary, prepare, to) => {
    const { state, commits } = primary.copy.range
    const { id, anchor, lo } = prepare.part
    checkTicket(core, prepare)
    const hi = minKey(prepare.part.hi, state.hi)
    const claim = clip(checkedClaimOf(prepare.part, to), { lo, hi })
    checkRoom(core, commits, prepare.part, claim)
    const part = { id, anchor, lo, hi, claim: packClaim(claim) }
    const command = { ...prepare, part, type: 'prepare' } as const
    const result = await submitInTurn(core, primary, command, footprintOf(claim), to)
    if (result !== DONE) return writeReply(core, primary, result)
    if (!contains(state, lo)) return undefined
    countServed(core, primary.copy, claim.writes, keyOfMutation)
    resolverOf(primary).heardOf(id)
    const reached = commits.reached(id)
    return reached > lo ? { result, reached } : { result: REFUSED }
  })

  dispatcher.onChange(DECIDE, async (primary, decide, to) => {
    checkTicket(core, decide)
    checkAddress(to, decide.anchor)
    checkEnding(decide)
    const result = await primary.submit({ ...decide, type: 'decide' })
    const decision = primary.copy.range.commits.decision(decide.id)
    if (decision?.committed) resolverOf(primary).finish(decision)
    return writeReply(core, primary, result)
  })

  dispatcher.onChange(ABORT, async (primary, { id, parts }, to) => {
    checkAddress(to, to.key)
    checkEnding({ id, parts })
    const result = await primary.submit({ type: 'abort', id, anchor: to.key })
    if (result === DONE) core.tasks.spawn(() => resolverOf(primary).resolve({ id, committed: false }, parts))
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
    const { state, commits } = primary.copy.range
    await primary.submit({ type: 'resolve', id, committed })
    // A piece that was adopted just after the command may have brought more parts.
    return contains(state, key) && commits.partsOf(id).length === 0 ? { reached: state.hi } : undefined
  })
}

export function checkAddress({ key, below }: Destination, lowest: Key | undefined): void {
  if (below || key !== lowest || !isBoundary(key)) throw malformed('a commit is addressed to its lowest key')
}

function checkedClaimOf({ id, anchor, lo, hi, claim: packed }: Part, to: Destination): Claim {
  const claim = unpackClaim(packed)
  checkClaim(claim)
  checkAddress(to, lo)
  const hull = hullOf(claim)
  const anchored = COMMIT_ID.test(id) && anchor <= lo && isBoundary(keyAfter(anchor))
  if (!anchored || hull?.lo !== lo || hull.hi !== hi) throw malformed('a part names its commit, anchor and bounds')
  return claim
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
function checkRoom({ tunables }: Core, commits: Commits, { id, lo }: Part, claim: Claim): void {
  const own = commits.partsOf(id)
  if (own.length === 0 && sum(commits.held().map(({ bytes }) => bytes)) > tunables.pendingBytesMax) {
    throw new RangewaveError('OVERLOADED', 'the range has too many commits under way')
  }
  const claims = [...own.map((held) => clip(held.claim, { lo: START, hi: lo })), claim]
  checkMutations(claims.flatMap(keysOf))
  if (claims.flatMap(({ spans }) => spans).length > PARTS_MAX) throw malformed('a commit has few spans')
}
