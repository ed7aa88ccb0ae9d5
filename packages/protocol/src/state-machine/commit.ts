import { compareKeys, contains, type Key, maxKey, minKey } from '../base/keys.js'
import { hashText } from '../base/random.js'
import { isUpgraded } from '../range/state.js'
import { type ReadWriteSet, clip, boundingSpanOf, keysOf, unpackRwSet } from '../transaction/read-write-set.js'
import { partWithin, type PreparedPart } from '../transaction/commits.js'
import { lockSpansOf } from '../transaction/lock-spans.js'
import type { Commit, Indexed, Prepare, Resolve } from '../transaction/messages.js'
import {
  BLOCKED,
  type CommandOf,
  CONDITION_FAILED,
  DONE,
  MOVED,
  REFUSED,
  type Result,
  SPANS_RANGES,
  UNINDEXED,
} from './commands.js'
import type { RangeContents } from './contents.js'
import { reapAmong } from './expiry.js'
import { lacksEntries } from './indexing.js'
import { applyOnce, firstUnmet, mutate, type Outcome } from './write.js'

/** `phantom` is what `hasPhantom` found in this range's share of the read-write set. */
export function applyCommit(range: RangeContents, commit: Commit, phantom: boolean): Result {
  const rwSet = unpackRwSet(commit.rwSet)
  const boundingSpan = boundingSpanOf(rwSet)
  if (!boundingSpan) return DONE
  return applyOnce(range, boundingSpan.lo, commit, () => {
    if (boundingSpan.hi > range.state.hi) return SPANS_RANGES
    return refusalOf(range, rwSet, phantom, commit.indexed) ?? mutate(range, rwSet.writes)
  })
}

/**
 * Prepares as much of the part as lies in this range, so that a walking boundary cannot keep a commit from
 * making headway. What is held already is skipped: a client that hears of a part after it was cut sends its rest again.
 */
export function applyPrepare(range: RangeContents, prepare: Prepare, phantom: boolean): Result {
  const { state, commits } = range
  const { id, anchor, lo, hi } = prepare.part
  return applyOnce(range, lo, prepare, () => {
    const span = { lo: maxKey(lo, commits.reached(id, hi)), hi: minKey(hi, state.hi) }
    const rwSet = clip(unpackRwSet(prepare.part.rwSet), span)
    const refusal = refusalOf(range, rwSet, phantom, prepare.indexed)
    if (refusal !== undefined) return refusal
    const version = isUpgraded(state) && rwSet.writes.length > 0 ? ++state.version : undefined
    const part = partWithin({ id, anchor, ...span, rwSet, version }, span)
    if (part) commits.hold(part)
    if (lo === anchor && !commits.decision(id)) commits.record({ id, anchor, committed: false, parts: [] })
    return DONE
  })
}

/** The commit point. `REFUSED` means that the commit was aborted first. */
export function applyDecide(range: RangeContents, decide: CommandOf<'decide' | 'decideOnly'>): Result {
  const { id, anchor, parts } = decide
  return applyOnce(range, anchor, decide, () => {
    const decision = range.commits.decision(id)
    if (decision?.anchor !== anchor) return REFUSED
    if (!decision.committed) range.commits.record({ id, anchor, committed: true, parts })
    return decide.type === 'decide' ? applyResolve(range, { id, committed: true }) : DONE
  })
}

/** `REFUSED` means that it was committed first. */
export function applyAbort(range: RangeContents, { id, anchor }: { id: string; anchor: Key }): Result {
  if (!contains(range.state, anchor)) return MOVED
  if (range.commits.decision(id)?.committed) return REFUSED
  range.commits.erase(id)
  return applyResolve(range, { id, committed: false })
}

export function applyResolve(range: RangeContents, { id, committed }: Resolve): Result {
  const parts = range.commits.partsOf(id)
  for (const part of parts) range.commits.drop(part)
  if (committed) applyParts(range, parts)
  return DONE
}

/** The other parts stay locked, so no reader can see that the commit is only partly applied. */
export function applyResolvePart(range: RangeContents, id: string): Result {
  const [lowest] = range.commits.partsOf(id).sort((a, b) => compareKeys(a.lo, b.lo))
  if (!lowest) return DONE
  range.commits.drop(lowest)
  applyParts(range, [lowest])
  return DONE
}

/** The order is the same on every replica, and the parts that reserved no version share one. */
function applyParts(range: RangeContents, parts: readonly PreparedPart[]): void {
  const next = range.state.version + 1
  for (const { rwSet, version = next } of parts.toSorted((a, b) => compareKeys(a.lo, b.lo)))
    mutate(range, rwSet.writes, version)
}

function refusalOf(
  range: RangeContents,
  rwSet: ReadWriteSet,
  phantom: boolean,
  indexed: Indexed | undefined,
): Outcome | undefined {
  const { commits, rows, state } = range

  if (commits.hasLocks && commits.blockers(lockSpansOf(rwSet)).length > 0) return BLOCKED
  const keys = keysOf(rwSet)
  reapAmong(range, keys)
  const unmet = firstUnmet(rows, keys)
  if (unmet && isUpgraded(state)) return { result: CONDITION_FAILED, detail: fingerprintOf(unmet.key) }
  if (unmet || phantom) return CONDITION_FAILED
  return lacksEntries(state, indexed, rwSet.writes) ? UNINDEXED : undefined
}

/** Stands for a key in a retry record, which goes with every piece and so must stay small. */
export function fingerprintOf(key: Key): Buffer {
  const fingerprint = Buffer.allocUnsafe(4)
  fingerprint.writeUInt32BE(hashText(key))
  return fingerprint
}
