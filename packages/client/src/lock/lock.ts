/**
 * The holder's side of a lock.
 *
 * Invariant: the signal aborts once `SAFE_SHARE` of the ttl has passed since the last successful renewal was sent. The range counts
 * the whole ttl from a later moment. So no other can hold the lock first, unless a peer's clock runs a quarter faster than this one.
 */
import { abortWith, type Cancel, ignoreExpected, type Key, RangewaveError, sleep } from '@rangewave/protocol'
import { type LockOptions, signalOf } from '../input/options.js'
import { closedError, isTransient } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { type Lease, Leases } from './leases.js'

/** A lock that is held, from `Client.lock`. */
export interface Lock {
  /** Rises with each holder. Pass it to whatever the lock guards, so that it can turn down an earlier holder. */
  readonly token: number
  /** Aborts before anyone else can hold the lock: when it is released, and when it could not be renewed in time. */
  readonly signal: AbortSignal
  /** Lets the next one have it. It never fails: a lock whose range is out of reach lapses by itself. */
  release(): Promise<void>
}

const SAFE_SHARE = 0.8
const RENEW_SHARE = 0.2

/** The locks that one client holds or waits for. */
export class HeldLocks {
  private readonly leases: Leases
  private readonly closing = new AbortController()
  /** Each ends once its place has been given up. */
  private readonly underWay = new Set<Promise<unknown>>()

  constructor(private readonly session: Session) {
    this.leases = new Leases(session)
  }

  async acquire(key: Key, options: LockOptions): Promise<Lock> {
    const { signal: closed } = this.closing
    const waiting = new AbortController()
    const cancels = [closed, signalOf(options.signal)].map((signal) => signal && abortWith(signal, waiting))
    try {
      const acquiring = this.leases.acquire(key, { ...options, signal: waiting.signal })
      return await this.track(acquiring.then((lease) => this.hold(lease)))
    } catch (error) {
      throw closed.aborted ? closedError() : error
    } finally {
      for (const cancel of cancels) cancel?.()
    }
  }

  /** Gives a promise only if there is something to release. */
  close(): Promise<unknown> | undefined {
    this.closing.abort(closedError())
    return this.underWay.size > 0 ? Promise.allSettled(this.underWay) : undefined
  }

  private hold(lease: Lease): Lock {
    const held = new AbortController()
    const cancel = abortWith(this.closing.signal, held)
    const ended = this.track(
      this.renewUntilEnd(lease, held)
        .finally(cancel)
        .then(() => this.leases.release(lease.key, lease.owner).catch(ignoreExpected)),
    )
    const release = (): Promise<void> => {
      held.abort(new RangewaveError('ABORTED', 'the lock was released'))
      return ended
    }
    return { token: lease.token, signal: held.signal, release }
  }

  private async renewUntilEnd({ key, owner, token, ttlMs, sentMs }: Lease, held: AbortController): Promise<void> {
    const { router, ports } = this.session
    const { clock } = ports
    const lose = (cause: string): void => held.abort(new RangewaveError('UNAVAILABLE', `the lock was lost: ${cause}`))
    const leftMs = (share: number): number => sentMs + share * ttlMs - clock.now()
    const expireLater = (): Cancel => clock.after(leftMs(SAFE_SHARE), () => lose('it could not be renewed in time'))
    let cancelExpiry = expireLater()
    while (!held.signal.aborted) {
      try {
        await sleep(clock, Math.max(1, leftMs(RENEW_SHARE)), held.signal)
        const call = router.within(leftMs(SAFE_SHARE), held.signal)
        if ((await this.leases.renew(key, owner, { ttl: ttlMs }, call)) !== token) lose('its range no longer has it')
        cancelExpiry()
        sentMs = call.startMs
        cancelExpiry = expireLater()
      } catch (error) {
        if (!isTransient(error)) held.abort(error)
      }
    }
    cancelExpiry()
  }

  private track<T>(work: Promise<T>): Promise<T> {
    const forget = (): void => void this.underWay.delete(work)
    this.underWay.add(work)
    work.then(forget, forget)
    return work
  }
}
