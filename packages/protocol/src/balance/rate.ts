import type { Clock } from '../base/ports.js'

/** Events per second, as an average that decays over `windowMs`. */
export class Rate {
  private total = 0
  private atMs = 0

  constructor(
    private readonly clock: Clock,
    private readonly windowMs: number,
  ) {}

  get perSecond(): number {
    return this.total === 0 ? 0 : (1000 * this.add(0)) / this.windowMs
  }

  /** Gives the decayed total. */
  add(count: number): number {
    const nowMs = this.clock.now()
    const kept = this.total * Math.exp(Math.min(0, this.atMs - nowMs) / this.windowMs)
    this.atMs = nowMs
    return (this.total = kept < 1e-3 ? count : kept + count)
  }
}
