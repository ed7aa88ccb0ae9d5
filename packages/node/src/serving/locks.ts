import { checkKey, checkTtl, DONE, FULL, LOCK_STEP, LOCK_OWNER, MOVED, RangewaveError } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Dispatcher } from './dispatcher.js'
import { patienceMs } from './lock-queue.js'
import { checkUpgraded, countServed, keyItself, malformed } from './requests.js'

/** A waiter is answered within this share of its ttl, so that its next request renews its place in time. */
const WAIT_SHARE = 1 / 4

/** Applications' locks: see protocol's lock/locks.ts. */
export function serveLocks(context: PeerContext, dispatcher: Dispatcher): void {
  dispatcher.onChange(LOCK_STEP, async (primary, { key, owner, ttlMs, joins }, to) => {
    checkKey(key)
    if (ttlMs !== 0) checkTtl(ttlMs)
    if (key !== to.key || !LOCK_OWNER.test(owner))
      throw malformed('a lock names its owner, and is addressed to its key')
    checkUpgraded(context)
    const { replica, clock, signal } = primary
    const startMs = clock.nowMs()
    const result = await primary.submit({ type: 'lock', key, owner, ttlMs, joins })
    if (result === MOVED) return undefined
    if (result === FULL) throw new RangewaveError('OVERLOADED', 'the range has too many locks and waiters')
    countServed(context, replica, [key], keyItself)
    if (result !== DONE || !joins) return { result }

    const { locks } = replica.range
    const endMs = startMs + Math.min(WAIT_SHARE * ttlMs, patienceMs(context, to))
    for (let holder; (holder = locks.holder(key)) && holder.owner !== owner;) {
      const waitMs = Math.min(endMs, holder.untilMs) - clock.nowMs()
      if (waitMs <= 0) break
      const ahead = holder.owner
      await replica.changed.wait(waitMs + 1, signal, () => locks.holder(key)?.owner !== ahead)
    }
    return { result }
  })
}
