import { Bell, RangewaveError, type Scale } from '@rangewave/protocol'
import type { Core } from '../core/core.js'

/** Keeps waves out of each other's way at this peer. It is a lease, and no safety rests on it. */
export class Lock {
  private lease: { wave: string; scale: Scale; untilMs: number } | undefined
  private readonly bell: Bell

  constructor(private readonly core: Core) {
    this.bell = new Bell(core.ports.clock)
  }

  get holder(): string | undefined {
    return this.lease && this.lease.untilMs > this.core.ports.clock.now() ? this.lease.wave : undefined
  }

  take(wave: string, scale: Scale): boolean {
    if (this.holder !== undefined) return false
    this.lease = { wave, scale, untilMs: this.leaseEndMs() }
    return true
  }

  renew(wave: string): void {
    if (this.lease && this.holder === wave) this.lease.untilMs = this.leaseEndMs()
  }

  release(wave: string): void {
    if (this.lease?.wave !== wave) return
    this.lease = undefined
    this.bell.ring()
  }

  /** Fails unless the wave still holds the lock. */
  scaleOf(wave: string): Scale {
    if (!this.lease || this.holder !== wave) throw new RangewaveError('REFUSED', 'the wave has lost its lock')
    return this.lease.scale
  }

  async released(wave: string, signal: AbortSignal): Promise<void> {
    while (this.holder === wave) await this.bell.wait(this.core.tunables.balanceMs, signal)
  }

  private leaseEndMs(): number {
    return this.core.ports.clock.now() + this.core.tunables.lockLeaseMs
  }
}
