import { type Clock, clockOf, type RangeState } from '@rangewave/protocol'

/**
 * A range's clock between ticks. It counts on from the state's last tick, on this peer's own clock, which cannot be set.
 *
 * Invariant: it starts no earlier than that tick was made, so it never gains on the primary that made it. A failover loses the
 * time that the tick took to be applied here, and a restart loses the time since the last tick. Neither adds any.
 */
export class RangeClock {
  private readonly tickMs: number
  private readonly startMs: number

  constructor(
    private readonly clock: Clock,
    state: RangeState,
  ) {
    this.tickMs = clockOf(state)
    this.startMs = clock.now()
  }

  nowMs(): number {
    return this.tickMs + (this.clock.now() - this.startMs)
  }
}
