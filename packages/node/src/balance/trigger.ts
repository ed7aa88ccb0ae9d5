import { jittered, type Outlook, type Policy } from '@rangewave/protocol'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'

/** A store with fewer keys is left alone, and so are the bytes of a range with fewer. */
const KEYS_MIN = 64
const NOISE_DEVIATIONS = 4
/** Over this many times `thres`, an overload is great. */
const GREAT = 1.5
/** In `balancePatienceMs`. A doubtful overload is one that chance could explain. */
const PATIENCE = { great: 1, slight: 3, doubtful: 15 }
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
    const kind = !isBeyondChance(home, outlook) ? 'doubtful' : own.cost > GREAT * own.thres ? 'great' : 'slight'
    return nowMs - this.overSinceMs >= PATIENCE[kind] * tunables.balancePatienceMs
  }

  started({ own }: Outlook): void {
    const { ports, tunables } = this.core
    this.nextMs = ports.clock.now() + jittered(ports.random, PERIOD * tunables.balanceMs)
    this.costBefore = own.cost
  }

  /** A threshold that the operator gave is taken at its word. A derived one applies only to real traffic or data. */
  isOverloaded(home: Primary, outlook: Outlook): boolean {
    const { self, tunables } = this.core
    const { copy, state } = home
    const { own, scale } = outlook
    const costMax = own.thres * (1 + scale.slack)
    if (own.cost <= costMax) return false
    if (self.threshold !== undefined) return true
    if (copy.load.steadyRate >= tunables.loadFloor) return isBeyondChance(home, outlook)
    return state.bytes >= tunables.bytesFloor && state.keys >= KEYS_MIN && scale.bytes * state.bytes > costMax
  }
}

function isBeyondChance({ copy }: Primary, { own, scale }: Outlook): boolean {
  return own.cost - own.thres > NOISE_DEVIATIONS * scale.load * copy.load.noise
}
