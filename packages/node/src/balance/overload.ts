import { type Means, meansOf, type PeerInfo, sum } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import { KEYS_MIN, NOISE_DEVIATIONS, patienceMsFor } from './trigger.js'

/** How far above its share a peer may be: with a threshold from the operator, and with one that follows the mean. */
const SLACK = { given: 0.04, derived: 0.15 }

/** Over this many times its share, a peer's overload is great. Moves are cheap here, so a wave's error is soon put right. */
const GREAT = 1.2
/** Over this many times, its clients are queueing, and it waits only half as long. */
const FLAGRANT = 3

export interface LoadMeasure {
  own: PeerInfo
  means: Means
  /** The load that this peer should have. */
  share: number
  slack: number
}

/** Under `auto`, weighs the whole peer's requests against its share, and says when a wave is due. */
export class Overload {
  private overSinceMs = Infinity

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly gossip: Gossip,
  ) {}

  measure(): LoadMeasure {
    const { self, tunables } = this.context
    const own = this.gossip.recentInfo()
    const means = meansOf([own, ...this.gossip.live()])
    const share = self.threshold ?? Math.max(tunables.loadFloor, (means.load * self.capacity) / means.capacity)
    return { own, means, share, slack: self.threshold === undefined ? SLACK.derived : SLACK.given }
  }

  review({ own, means, share, slack }: LoadMeasure): { isOverloaded: boolean; isDue: boolean } {
    const { self, ports, tunables } = this.context
    const isGiven = self.threshold !== undefined
    const isOver = own.steadyLoad > share * (1 + slack) && (isGiven || means.keys * means.peers >= KEYS_MIN)
    const isBeyondChance =
      isOver && own.steadyLoad - share * (isGiven ? 1 : 1 + slack / 2) > NOISE_DEVIATIONS * this.noise()
    const isOverloaded = isGiven ? isOver : isBeyondChance
    const nowMs = ports.clock.now()
    this.overSinceMs = isOverloaded ? Math.min(this.overSinceMs, nowMs) : Infinity
    const patienceMs = patienceMsFor(own.steadyLoad > GREAT * share, isBeyondChance, tunables)
    return { isOverloaded, isDue: nowMs - this.overSinceMs >= patienceMs / (own.steadyLoad > FLAGRANT * share ? 2 : 1) }
  }

  private noise(): number {
    return Math.sqrt(sum(this.replicas.all().map(({ load }) => load.noise ** 2)))
  }
}
