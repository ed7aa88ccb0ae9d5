import { jittered, type LoadView, type Policy } from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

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
    private readonly context: PeerContext,
    private readonly starts: Policy['starts'],
  ) {}

  isDue(home: Primary, loadView: LoadView): boolean {
    const { ports, tunables, self } = this.context
    const { own, means } = loadView
    const nowMs = ports.clock.now()
    if (self.threshold === undefined && means.keys * means.peers < KEYS_MIN) return false
    if (this.starts === 'periodically') {
      this.nextMs ??= nowMs + jittered(ports.random, PERIOD * tunables.balanceMs)
      return nowMs >= this.nextMs
    }
    if (this.starts !== 'overloaded') return this.starts(loadView, this.costBefore)
    this.overSinceMs = this.isOverloaded(home, loadView) ? Math.min(this.overSinceMs, nowMs) : Infinity
    const kind = !isBeyondChance(home, loadView) ? 'doubtful' : own.cost > GREAT * own.thres ? 'great' : 'slight'
    return nowMs - this.overSinceMs >= PATIENCE[kind] * tunables.balancePatienceMs
  }

  started({ own }: LoadView): void {
    const { ports, tunables } = this.context
    this.nextMs = ports.clock.now() + jittered(ports.random, PERIOD * tunables.balanceMs)
    this.costBefore = own.cost
  }

  /** A threshold from the operator always applies. A derived one applies only above the floors for traffic and data. */
  isOverloaded(home: Primary, loadView: LoadView): boolean {
    const { self, tunables } = this.context
    const { replica, state } = home
    const { own, costModel } = loadView
    const costMax = own.thres * (1 + costModel.slack)
    if (own.cost <= costMax) return false
    if (self.threshold !== undefined) return true
    if (replica.load.steadyRate >= tunables.loadFloor) return isBeyondChance(home, loadView)
    return state.bytes >= tunables.bytesFloor && state.keys >= KEYS_MIN && costModel.bytes * state.bytes > costMax
  }
}

function isBeyondChance({ replica }: Primary, { own, costModel }: LoadView): boolean {
  return own.cost - own.thres > NOISE_DEVIATIONS * costModel.load * replica.load.noise
}
