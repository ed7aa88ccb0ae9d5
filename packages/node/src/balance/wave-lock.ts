import { Condvar, RangewaveError, type CostModel } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Lets one wave at a time use this peer. It is a lease, and safety does not depend on it. */
export class WaveLock {
  private lease: { wave: string; costModel: CostModel | undefined; untilMs: number } | undefined
  private readonly changed: Condvar

  constructor(private readonly context: PeerContext) {
    this.changed = new Condvar(context.ports.clock)
  }

  get holder(): string | undefined {
    return this.lease && this.lease.untilMs > this.context.ports.clock.now() ? this.lease.wave : undefined
  }

  take(wave: string, costModel?: CostModel): boolean {
    if (this.holder !== undefined) return false
    this.lease = { wave, costModel, untilMs: this.leaseEndMs() }
    return true
  }

  renew(wave: string): void {
    if (this.lease && this.holder === wave) this.lease.untilMs = this.leaseEndMs()
  }

  release(wave: string): void {
    if (this.lease?.wave !== wave) return
    this.lease = undefined
    this.changed.notifyAll()
  }

  /** Fails unless the wave still holds the lock. */
  costModelOf(wave: string): CostModel {
    if (!this.lease?.costModel || this.holder !== wave)
      throw new RangewaveError('REFUSED', 'the wave has lost its lock')
    return this.lease.costModel
  }

  async released(wave: string, signal: AbortSignal): Promise<void> {
    while (this.holder === wave) await this.changed.wait(this.context.tunables.balanceMs, signal)
  }

  private leaseEndMs(): number {
    return this.context.ports.clock.now() + this.context.tunables.lockLeaseMs
  }
}
