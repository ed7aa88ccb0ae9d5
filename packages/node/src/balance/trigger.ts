import { jittered, type LoadView, type Policy, type Tunables } from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

/** A store with fewer keys is left alone. */
export const KEYS_MIN = 64
export const NOISE_DEVIATIONS = 4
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

  constructor(private readonly context: PeerContext) {}

  isDue({ starts }: Policy, home: Primary, loadView: LoadView): boolean {
    const { ports, tunables, self } = this.context
    const { own, means } = loadView
    const nowMs = ports.clock.now()
    if (self.threshold === undefined && means.keys * means.peers < KEYS_MIN) return false
    if (starts === 'periodically') {
      this.nextMs ??= nowMs + jittered(ports.random, PERIOD * tunables.balanceMs)
      return nowMs >= this.nextMs
    }
    if (starts !== 'overloaded') return starts(loadView, this.costBefore)
    this.overSinceMs = this.isOverloaded(home, loadView) ? Math.min(this.overSinceMs, nowMs) : Infinity
    return (
      nowMs - this.overSinceMs >= patienceMsFor(own.cost > GREAT * own.thres, isBeyondChance(home, loadView), tunables)
    )
  }

  started({ own }: LoadView): void {
    const { ports, tunables } = this.context
    this.nextMs = ports.clock.now() + jittered(ports.random, PERIOD * tunables.balanceMs)
    this.costBefore = own.cost
  }

  /** A threshold from the operator always applies. A derived one applies only above the floor for traffic. */
  isOverloaded(home: Primary, loadView: LoadView): boolean {
    const { self, tunables } = this.context
    const { own, costModel } = loadView
    if (own.cost <= own.thres * (1 + costModel.slack)) return false
    return (
      self.threshold !== undefined ||
      (home.replica.load.steadyRate >= tunables.loadFloor && isBeyondChance(home, loadView))
    )
  }
}

/** How long an overload must last before a wave. */
export function patienceMsFor(isGreat: boolean, isBeyondChance: boolean, { balancePatienceMs }: Tunables): number {
  return PATIENCE[!isBeyondChance ? 'doubtful' : isGreat ? 'great' : 'slight'] * balancePatienceMs
}

function isBeyondChance({ replica }: Primary, { own, costModel }: LoadView): boolean {
  return own.cost - own.thres > NOISE_DEVIATIONS * costModel.load * replica.load.noise
}
