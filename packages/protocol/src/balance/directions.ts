import { type Side, SIDES } from '../base/keys.js'
import type { Clock, Random } from '../base/ports.js'
import { backoffMs, shuffled } from '../base/random.js'
import type { Tunables } from '../base/tunables.js'

/** Which way a peer's next wave goes, and how long each direction rests after a failure. */
export class Directions {
  private readonly sides = { left: untried(), right: untried() }

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly tunables: Pick<Tunables, 'balanceMs' | 'balanceBackoffCapMs'>,
  ) {}

  /** Waves in a row that have failed. */
  get failures(): number {
    return this.sides.left.failures + this.sides.right.failures
  }

  lockRequested(from: Side): void {
    this.sides[from].requests++
  }

  /** Of those that are not resting, the side from which fewer lock requests have come, or else by a coin. */
  choose(): Side | undefined {
    return shuffled(this.random, SIDES)
      .filter((side) => this.sides[side].restsUntilMs <= this.clock.now())
      .sort((a, b) => this.sides[a].requests - this.sides[b].requests)[0]
  }

  failed(side: Side): void {
    const { balanceMs, balanceBackoffCapMs } = this.tunables
    const restMs = backoffMs(this.random, ++this.sides[side].failures, balanceMs, balanceBackoffCapMs)
    this.sides[side].restsUntilMs = this.clock.now() + restMs
  }

  /** After a wave that moved keys, or once none is needed. */
  reset(): void {
    for (const side of SIDES) this.sides[side] = { ...untried(), requests: this.sides[side].requests }
  }
}

function untried(): { requests: number; failures: number; restsUntilMs: number } {
  return { requests: 0, failures: 0, restsUntilMs: 0 }
}
