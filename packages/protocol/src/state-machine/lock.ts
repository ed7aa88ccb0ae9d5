import { contains } from '../base/keys.js'
import { type CommandOf, DONE, FULL, MOVED, REFUSED, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { deadlineAfter } from './expiry.js'

/**
 * It needs no ticket: a late duplicate can only keep a place for longer, or add one that lapses unused. So that such a one soon
 * lapses, clients join for a short time, and a join never shortens a place.
 */
export function applyLock({ state, locks }: RangeContents, { key, owner, ttlMs, joins }: CommandOf<'lock'>): Result {
  if (!contains(state, key)) return MOVED
  const places = locks.livePlaces(key)
  const index = places.findIndex((place) => place.owner === owner)
  const untilMs = Math.max(deadlineAfter(state, ttlMs), joins ? (places[index]?.untilMs ?? 0) : 0)
  const renewed = ttlMs > 0 ? [{ owner, untilMs }] : []
  if (index < 0 && (!joins || ttlMs === 0)) return REFUSED
  if (index < 0 && locks.isFull) return FULL
  const lock = locks.set(key, index < 0 ? [...places, ...renewed] : places.toSpliced(index, 1, ...renewed))
  return lock?.places[0]?.owner === owner ? lock.token : DONE
}
