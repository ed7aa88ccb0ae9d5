/**
 * A split in place, which copies no row and stops no write.
 *
 * 1. mark: the range logs the boundary, and from then on keeps the changes to the counts on one side of it.
 * 2. Its primary counts that side in the background, and subtracts those changes.
 * 3. split: with that count, every replica makes the keys from the boundary on a new range with the same members.
 *
 * Invariant: both halves inherit versions, the clock, retry records and all that is held by key, and their epochs pass the whole's.
 */
import { END } from '../base/keys.js'
import { describe, FIRST_INDEX, isChangingBounds, NO_MOVES, type RangeState } from '../range/state.js'
import { type CommandOf, DONE, REFUSED, type Result } from './commands.js'
import { RangeContents } from './contents.js'

export function applyMarkSplit({ state }: RangeContents, { id, key, side }: CommandOf<'markSplit'>): Result {
  if (isChangingBounds(state) || key <= state.lo || key >= state.hi) return REFUSED
  state.splitting = { id, key, side, keys: 0, bytes: 0 }
  return DONE
}

/** Leaves the right half in `range.splitOff`, for the host to take in the same tick. */
export function applySplit(range: RangeContents, split: CommandOf<'split'>): Result {
  const { state } = range
  if (state.splitting?.id !== split.id) return REFUSED
  const { id, key, side, ...changes } = state.splitting
  const rightShare = (field: 'keys' | 'bytes' | 'entryBytes'): number => {
    const counted = (split[field] ?? 0) + (changes[field] ?? 0)
    return side === 'right' ? counted : (state[field] ?? 0) - counted
  }
  state.splitting = undefined
  state.epoch++
  const right: RangeState = {
    ...state,
    id,
    applied: FIRST_INDEX,
    lo: key,
    keys: rightShare('keys'),
    bytes: rightShare('bytes'),
    moves: NO_MOVES,
    inheritedIds: state.membership.nextReplicaId,
  }
  if (state.entryBytes !== undefined) {
    right.entryBytes = rightShare('entryBytes')
    state.entryBytes -= right.entryBytes
  }
  const commits = range.commits.extract(right)
  Object.assign(state, { hi: key, keys: state.keys - right.keys, bytes: state.bytes - right.bytes })
  state.right = describe(right)
  right.left = describe(state)

  const splitOff = new RangeContents(range.table.divide(key), right)
  splitOff.retries.merge(range.retries.all(), state.horizonMs)
  splitOff.commits.take(commits)
  splitOff.locks.take(range.locks.extract(right))
  splitOff.history.take(range.history.extract(right, Infinity))
  splitOff.save()
  // The old sentinel has gone to the right half, with its rows.
  range.rows.moveSentinel(END, key)
  range.splitOff = splitOff
  return DONE
}
