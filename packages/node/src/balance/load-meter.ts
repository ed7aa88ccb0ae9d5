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
  type LoadView,
  type Policy,
  type Profile,
  readProfile,
  type CostModel,
  type Side,
  type PeerLoad,
  sum,
  thresOf,
} from '@rangewave/protocol'
import { homeOf } from '../cluster/inventory.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'

/** A range's profile, with the cost of each point and of all. */
export interface CostProfile {
  profile: Profile
  weightOf: (point: Amounts) => number
  cost: number
}

/** Measures the cost of this peer's range. */
export class LoadMeter {
  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly gossip: Gossip,
    private readonly overlay: Overlay,
  ) {}

  /** The range to balance. A peer that also leads another's, after a failover, sits out until that is repaired. */
  home(): Primary | undefined {
    const [primary, ...others] = this.replicas.primaries().filter(({ state }) => !isEmpty(state))
    return others.length === 0 && primary?.replica === homeOf(this.replicas) ? primary : undefined
  }

  loadView(primary: Primary, policy: Policy): LoadView {
    const { self, tunables } = this.context
    const others = this.gossip.live()
    const means = meansOf([this.gossip.info(), ...others])
    const costModel = policy.costModel(means, self, tunables)
    const infos = others.filter(({ position }) => position !== undefined)
    return { own: this.peerLoad(primary, costModel), costModel, means, infos }
  }

  peerLoad(primary: Primary, costModel: CostModel): PeerLoad {
    const { replica, state } = primary
    const thres = this.thres(primary, costModel)
    const loadMax = keyLoadMax(costModel, thres)
    const loads = this.points(primary).map(({ load }) => Math.min(load, loadMax))
    const load = sum(loads)
    return {
      range: replica.describe(),
      cost: costOf(costModel, { load, keys: state.keys, bytes: state.bytes }),
      thres,
      hottest: costModel.load * Math.max(0, ...loads),
      step: (costModel.load * load) / Math.max(1, loads.length),
      bytes: state.bytes,
      left: this.neighbour(primary, 'left'),
      right: this.neighbour(primary, 'right'),
    }
  }

  /** Reads the range's rows or its sample. No one point counts for more than a peer can hold. */
  async weigh(primary: Primary, costModel: CostModel): Promise<CostProfile> {
    const thres = this.thres(primary, costModel)
    const loadMax = keyLoadMax(costModel, thres)
    const weightOf = ({ load, keys, bytes }: Amounts): number =>
      Math.min(thres, costOf(costModel, { load: Math.min(load, loadMax), keys, bytes }))
    const profile = await readProfile(primary.replica.range, this.points(primary))
    return { profile, weightOf, cost: sum(profile.map(weightOf)) }
  }

  /** In key order. */
  points({ replica }: Primary): LoadPoint[] {
    return replica.load.points(replica.load.steadyRate)
  }

  private thres({ state }: Primary, costModel: CostModel): number {
    return thresOf(costModel, this.context.self, { load: 0, keys: state.keys, bytes: state.bytes })
  }

  private neighbour({ replica, state }: Primary, side: Side): Descriptor | undefined {
    if (edge(state, side) === edge(EVERYTHING, side)) return undefined
    // With no link, a lock request starts here and is routed.
    return this.overlay.linkRepairOf(replica.id)?.links.get(0, side) ?? replica.describe()
  }
}
