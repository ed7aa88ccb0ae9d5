import {
  DONE,
  ignoreExpected,
  invalid,
  type Key,
  LOCK_STEP,
  LOCK_OWNER,
  randomId,
  RangewaveError,
} from '@rangewave/protocol'
import { type LockOptions, signalOf, timeoutOf, ttlOf } from '../input/options.js'
import { type Call, checkUpgraded, isTransient } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** A hold on a lock. It lasts `ttlMs` from when the request that gave it was sent, by this client's clock. */
export interface Lease {
  key: Key
  owner: string
  token: number
  ttlMs: number
  sentMs: number
}

const DEFAULT_TTL_MS = 10_000
const TTL_MS_MIN = 100
/** A request to join may arrive after its owner has come and gone, and then holds up the others for this long at most. */
const JOIN_TTL_MS_MAX = 10_000

/** The steps of a lock, with no timer of their own. See protocol's lock/locks.ts. */
export class Leases {
  constructor(private readonly session: Session) {}

  /** Each request while it waits renews its place in the queue. One that has lost its place goes to the back. */
  async acquire(key: Key, options: LockOptions): Promise<Lease> {
    const { router, ports, tunables } = this.session
    const [ttlMs, signal] = [lockTtlOf(options), signalOf(options.signal)]
    const deadlineMs = ports.clock.now() + (options.timeout === undefined ? Infinity : timeoutOf(options.timeout))
    checkUpgraded(this.session, 'a lock')
    const owner = randomId(ports.random)
    let failure: RangewaveError | undefined
    try {
      for (let sentMs; (sentMs = ports.clock.now()) < deadlineMs;) {
        const call = router.within(Math.min(deadlineMs - sentMs, 2 * tunables.callTimeoutMs), signal)
        try {
          const join = { key, owner, ttlMs: Math.min(ttlMs, JOIN_TTL_MS_MAX), joins: true }
          let { result } = await router.toKey(LOCK_STEP, { key }, join, call)
          if (result > DONE && join.ttlMs < ttlMs) result = await this.step(key, owner, ttlMs, call)
          // A reply that took long leaves too little of the lease for its first renewal.
          if (result > DONE && ports.clock.now() - sentMs < ttlMs / 2)
            return { key, owner, token: result, ttlMs, sentMs }
          failure = result > DONE ? tooSlow() : heldByAnother()
        } catch (error) {
          if (!isTransient(error)) throw error
          // The last request has only what is left of the time, so its failure says little.
          if (!failure || call.deadlineMs < deadlineMs - 1) failure = error as RangewaveError
        }
      }
      throw failure ?? tooSlow()
    } catch (error) {
      await this.release(key, owner).catch(ignoreExpected)
      throw error
    }
  }

  /** Gives the token, or undefined if the owner does not hold the lock. */
  async renew(key: Key, owner: string, options: Pick<LockOptions, 'ttl'>, call?: Call): Promise<number | undefined> {
    const result = await this.step(key, owner, lockTtlOf(options), call)
    return result > DONE ? result : undefined
  }

  /** Gives up a hold or a place in the queue. Having neither is no error. */
  async release(key: Key, owner: string, call?: Call): Promise<void> {
    await this.step(key, owner, 0, call)
  }

  private async step(key: Key, owner: string, ttlMs: number, call: Call | undefined): Promise<number> {
    const { router, tunables } = this.session
    if (!LOCK_OWNER.test(owner)) throw invalid('the owner must be the one that came with the lock')
    call ??= router.within(2 * tunables.callTimeoutMs)
    return (await router.toKey(LOCK_STEP, { key }, { key, owner, ttlMs, joins: false }, call)).result
  }
}

function lockTtlOf(options: Pick<LockOptions, 'ttl'>): number {
  const ttlMs = ttlOf(options) ?? DEFAULT_TTL_MS
  if (ttlMs < TTL_MS_MIN) throw invalid(`a lock's ttl must be at least ${TTL_MS_MIN} milliseconds`)
  return ttlMs
}

function heldByAnother(): RangewaveError {
  return new RangewaveError('CONFLICT', 'another still held the lock when time ran out')
}

function tooSlow(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'the cluster answers too slowly for a lock with this ttl')
}
