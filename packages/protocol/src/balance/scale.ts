import type { Tunables } from '../base/tunables.js'
import type { Card } from '../cluster/card.js'
import { double, type Infer, message } from '../wire/schema.js'
import type { Amounts } from './profile.js'

/** How a wave weighs ranges. Its first peer fixes this, so that all its members' costs compare. */
export const Scale = message('Scale', {
  /** The cost of one key served per second, of one stored key, and of one stored byte. */
  load: [1, double],
  keys: [2, double],
  bytes: [3, double],
  /** The `thres` of a peer of capacity 1. */
  level: [4, double],
  /** A peer is balanced up to this share over its `thres`. */
  slack: [5, double],
})
export type Scale = Infer<typeof Scale>

/** The means of a peer, as far as gossip shows them. */
export interface Means extends Amounts {
  capacity: number
  /** The cards that they come from. */
  peers: number
}

/** One peer's own settings. */
export interface Limits {
  capacity: number
  threshold?: number | undefined
}

/** With less weight on requests, one of 8 peers could serve 1.6 times the mean and still be within its slack. */
const REQUESTS_SHARE = 4 / 5
const BYTES_SHARE = 1 - REQUESTS_SHARE

/** Peers are filled to this many times the mean, and shed once they are `slack` above that. */
const MARGINS = {
  given: { fill: 1, slack: 0.04 },
  requests: { fill: 1.15, slack: 0.05 },
  blend: { fill: 1.1, slack: 0.05 },
  /** Uneven disks slow nobody, and a growing store would otherwise move all the time. */
  idle: { fill: 1.25, slack: 0.2 },
}

export const KEYS_SCALE: Readonly<Scale> = { load: 0, keys: 1, bytes: 0, level: Infinity, slack: 0 }

export function meansOf(cards: readonly Card[]): Means {
  const peers = cards.length
  const means = { load: 0, keys: 0, bytes: 0, capacity: 0, peers }
  for (const card of cards) {
    means.load += card.steadyLoad / peers
    means.keys += card.keys / peers
    means.bytes += card.bytes / peers
    means.capacity += card.capacity / peers
  }
  return means
}

/** Costs are keys per second, as in the paper. */
export function requestsScale(means: Means, { threshold, capacity }: Limits, { loadFloor }: Tunables): Scale {
  const { fill, slack } = threshold === undefined ? MARGINS.requests : MARGINS.given
  const level = threshold === undefined ? Math.max(loadFloor, fill * means.load) / means.capacity : threshold / capacity
  return { load: 1, keys: 0, bytes: 0, level, slack }
}

/** A cost is a share of the requests plus a share of the bytes. Each fades out below its floor. */
export function blendedScale(means: Means, limits: Limits, tunables: Tunables): Scale {
  if (limits.threshold !== undefined) return requestsScale(means, limits, tunables)
  const load = REQUESTS_SHARE / Math.max(means.load, tunables.loadFloor)
  const bytes = BYTES_SHARE / Math.max(means.bytes, tunables.bytesFloor)
  const { blend, idle } = MARGINS
  const mean = load * means.load + bytes * means.bytes
  const level = Math.max(blend.fill * mean, idle.fill * BYTES_SHARE)
  const trigger = Math.max(level * (1 + blend.slack), idle.fill * BYTES_SHARE * (1 + idle.slack))
  return { load, keys: 0, bytes, level: level / means.capacity, slack: trigger / level - 1 }
}

export function costOf(scale: Scale, { load, keys, bytes }: Amounts): number {
  return scale.load * load + scale.keys * keys + scale.bytes * bytes
}

/** The most that a peer will hold. No other peer's scale takes it past its own threshold. */
export function thresOf(scale: Scale, { capacity, threshold }: Limits, held: Amounts): number {
  const share = scale.level * capacity
  if (threshold === undefined || scale.load === 0) return share
  const own = costOf(scale, { ...held, load: threshold })
  return scale.bytes > 0 ? Math.min(share, own) : own
}

/** No boundary can split a key, so one key counts for at most this load: all the requests that a peer should take. */
export function keyLoadMax(scale: Scale, thres: number): number {
  return ((scale.bytes > 0 ? REQUESTS_SHARE : 1) * thres) / scale.load
}
