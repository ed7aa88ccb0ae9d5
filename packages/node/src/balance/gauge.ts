import {
  type Amounts,
  costOf,
  type Descriptor,
  edge,
  EVERYTHING,
  isEmpty,
  keyLoadMax,
  type LoadPoint,
  meansOf,
  type Outlook,
  type Policy,
  type Profile,
  readProfile,
  type Scale,
  type Side,
  type Standing,
  sum,
  thresOf,
} from '@rangewave/protocol'
import { homeOf } from '../cluster/holdings.js'
import type { Copies } from '../copies/copies.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'

/** A range's profile, with the cost of each point and of all. */
export interface Weighed {
  profile: Profile
  weightOf: (point: Amounts) => number
  cost: number
}

/** Weighs this peer's range. */
export class Gauge {
  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    private readonly gossip: Gossip,
    private readonly overlay: Overlay,
  ) {}

  /** The range to balance. A peer that also leads another's, after a failover, sits out until that is repaired. */
  home(): Primary | undefined {
    const [primary, ...others] = this.copies.primaries().filter(({ state }) => !isEmpty(state))
    return others.length === 0 && primary?.copy === homeOf(this.copies) ? primary : undefined
  }

  outlook(primary: Primary, policy: Policy): Outlook {
    const { self, tunables } = this.core
    const others = this.gossip.live()
    const means = meansOf([this.gossip.card(), ...others])
    const scale = policy.scale(means, self, tunables)
    const cards = others.filter(({ position }) => position !== undefined)
    return { own: this.standing(primary, scale), scale, means, cards }
  }

  standing(primary: Primary, scale: Scale): Standing {
    const { copy, state } = primary
    const thres = this.thres(primary, scale)
    const loadMax = keyLoadMax(scale, thres)
    const loads = this.points(primary).map(({ load }) => Math.min(load, loadMax))
    const load = sum(loads)
    return {
      range: copy.describe(),
      cost: costOf(scale, { load, keys: state.keys, bytes: state.bytes }),
      thres,
      hottest: scale.load * Math.max(0, ...loads),
      step: (scale.load * load) / Math.max(1, loads.length),
      bytes: state.bytes,
      left: this.neighbour(primary, 'left'),
      right: this.neighbour(primary, 'right'),
    }
  }

  /** Reads the range's rows or its sample. No one point counts for more than a peer can hold. */
  async weigh(primary: Primary, scale: Scale): Promise<Weighed> {
    const thres = this.thres(primary, scale)
    const loadMax = keyLoadMax(scale, thres)
    const weightOf = ({ load, keys, bytes }: Amounts): number =>
      Math.min(thres, costOf(scale, { load: Math.min(load, loadMax), keys, bytes }))
    const profile = await readProfile(primary.copy.range, this.points(primary))
    return { profile, weightOf, cost: sum(profile.map(weightOf)) }
  }

  /** In key order. */
  points({ copy }: Primary): LoadPoint[] {
    return copy.load.points(copy.load.steadyRate)
  }

  private thres({ state }: Primary, scale: Scale): number {
    return thresOf(scale, this.core.self, { load: 0, keys: state.keys, bytes: state.bytes })
  }

  private neighbour({ copy, state }: Primary, side: Side): Descriptor | undefined {
    if (edge(state, side) === edge(EVERYTHING, side)) return undefined
    // With no link, a lock request starts here and is routed.
    return this.overlay.menderOf(copy.id)?.links.get(0, side) ?? copy.describe()
  }
}
