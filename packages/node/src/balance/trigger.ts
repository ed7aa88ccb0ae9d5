import { jittered, type Outlook, type Policy } from '@rangewave/protocol'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core.js'

/** A store with fewer keys is left alone, and so are the bytes of a range with fewer. */
const KEYS_MIN = 64
const NOISE_DEVIATIONS = 4
/** Over this many times `thres`, an overload is great. */
const GREAT = 1.5
const SLIGHT_PATIENCE = 3
/** In `balanceMs`. */
const PERIOD = 10

/** Decides when this peer starts a wave. */
export class Trigger {
  private overSinceMs = Infinity
  private nextMs: number | undefined
  private costBefore = 0

  constructor(
    private readonly core: Core,
    private readonly starts: Policy['starts'],
  ) {}

  isDue(home: Primary, outlook: Outlook): boolean {
    const { ports, tunables, self } = this.core
    const { own, means } = outlook
    const nowMs = ports.clock.now()
    if (self.threshold === undefined && means.keys * means.peers < KEYS_MIN) return false
    if (this.starts === 'periodically') {
      this.nextMs ??= nowMs + jittered(ports.random, PERIOD * tunables.balanceMs)
      return nowMs >= this.nextMs
    }
    if (this.starts !== 'overloaded') return this.starts(outlook, this.costBefore)
    this.overSinceMs = this.isOverloaded(home, outlook) ? Math.min(this.overSinceMs, nowMs) : Infinity
    const patience = own.cost > GREAT * own.thres ? 1 : SLIGHT_PATIENCE
    return nowMs - this.overSinceMs >= patience * tunables.balancePatienceMs
  }

  started({ own }: Outlook): void {
    const { ports, tunables } = this.core
    this.nextMs = ports.clock.now() + jittered(ports.random, PERIOD * tunables.balanceMs)
    this.costBefore = own.cost
  }

  /** A threshold that the operator gave is taken at its word. A derived one must be passed by more than chance. */
  isOverloaded({ copy, state }: Primary, { own, scale }: Outlook): boolean {
    const { self, tunables } = this.core
    const excess = own.cost - own.thres
    if (excess <= scale.slack * own.thres) return false
    if (self.threshold !== undefined) return true
    const busy = copy.load.steadyRate >= tunables.loadFloor
    const large = state.bytes >= tunables.bytesFloor && state.keys >= KEYS_MIN
    const margin = NOISE_DEVIATIONS * scale.load * copy.load.noise
    return busy ? excess > margin : large && scale.bytes * state.bytes > own.thres * (1 + scale.slack)
  }
}
