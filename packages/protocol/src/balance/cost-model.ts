import type { Tunables } from '../base/tunables.js'
import type { PeerInfo } from '../cluster/peer-info.js'
import { double, type Infer, message } from '../wire/schema.js'
import type { Amounts } from './profile.js'

/**
 * How a wave turns requests, keys and bytes into one cost. The peer that starts the wave fixes it, so that all members'
 * costs are comparable.
 */
export const CostModel = message('CostModel', {
  /** The cost of one key served per second, of one stored key, and of one stored byte. */
  load: [1, double],
  keys: [2, double],
  bytes: [3, double],
  /** The `thres` of a peer of capacity 1. */
  level: [4, double],
  /** A peer is balanced up to this share over its `thres`. */
  slack: [5, double],
})
export type CostModel = Infer<typeof CostModel>

/** The means of a peer, as far as gossip shows them. */
export interface Means extends Amounts {
  capacity: number
  /** The peer infos that they come from. */
  peers: number
}

/** One peer's own settings. */
export interface Limits {
  capacity: number
  threshold?: number | undefined
}

/** The weight of requests in the cost model that the first release's `auto` sends, which has bytes too. */
const REQUESTS_SHARE = 4 / 5

/** Peers are filled to this many times the mean, and shed once they are `slack` above that. */
const MARGINS = {
  given: { fill: 1, slack: 0.04 },
  requests: { fill: 1.15, slack: 0.05 },
}

export const KEYS_COST_MODEL: Readonly<CostModel> = { load: 0, keys: 1, bytes: 0, level: Infinity, slack: 0 }

export function meansOf(infos: readonly PeerInfo[]): Means {
  const peers = infos.length
  const means = { load: 0, keys: 0, bytes: 0, capacity: 0, peers }
  for (const info of infos) {
    means.load += info.steadyLoad / peers
    means.keys += info.keys / peers
    means.bytes += info.bytes / peers
    means.capacity += info.capacity / peers
  }
  return means
}

/** Costs are keys per second, as in the paper. */
export function requestsCostModel(means: Means, { threshold, capacity }: Limits, { loadFloor }: Tunables): CostModel {
  const { fill, slack } = threshold === undefined ? MARGINS.requests : MARGINS.given
  const level = threshold === undefined ? Math.max(loadFloor, fill * means.load) / means.capacity : threshold / capacity
  return { load: 1, keys: 0, bytes: 0, level, slack }
}

export function costOf(costModel: CostModel, { load, keys, bytes }: Amounts): number {
  return costModel.load * load + costModel.keys * keys + costModel.bytes * bytes
}

/** The most that a peer will hold. No other peer's cost model takes it past its own threshold. */
export function thresOf(costModel: CostModel, { capacity, threshold }: Limits, held: Amounts): number {
  const share = costModel.level * capacity
  if (threshold === undefined || costModel.load === 0) return share
  const own = costOf(costModel, { ...held, load: threshold })
  return costModel.bytes > 0 ? Math.min(share, own) : own
}

/** No boundary can split a key, so one key counts for at most this load: all the requests that a peer should take. */
export function keyLoadMax(costModel: CostModel, thres: number): number {
  return ((costModel.bytes > 0 ? REQUESTS_SHARE : 1) * thres) / costModel.load
}
