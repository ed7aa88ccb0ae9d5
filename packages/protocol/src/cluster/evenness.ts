import { sum } from '../base/sum.js'
import type { Holdings } from './placement.js'

/** What a replica weighs beyond its rows, so that the replicas of an empty store are spread too. */
export const REPLICA_OVERHEAD_BYTES = 16 * 1024

/** Evening starts once a peer's fill is outside the first band around the mean, and goes on until all are in the second. */
const STARTS = { under: 0.7, over: 1.22 }
export const EVENING_ENDS = { under: 0.9, over: 1.1 }

/** A replica moves only across a difference of this many times its size, so that it never moves back. */
const DIFFERENCE_MIN = 1.25

/** A peer needs about this many replicas before whole ones can even out the disks. */
const REPLICAS_PER_PEER = 6

/** Stored bytes for each unit of capacity. */
export function fillOf({ stored = 0, capacity = 1 }: Holdings): number {
  return stored / capacity
}

/** Decides, from the peers' gossiped holdings, whether and where replicas move to even out the disks. */
export class Evenness {
  private meanFill = 0
  private meanStored = 0
  isUneven = false

  update(peers: readonly Holdings[]): void {
    const stored = sum(peers.map(({ stored = 0 }) => stored))
    this.meanFill = stored / sum(peers.map(({ capacity = 1 }) => capacity))
    this.meanStored = stored / peers.length
    const { under, over } = this.isUneven ? EVENING_ENDS : STARTS
    this.isUneven = peers.some((peer) => fillOf(peer) < under * this.meanFill || fillOf(peer) > over * this.meanFill)
  }

  /** A larger range is too coarse to even out the disks with. */
  get rangeBytesMax(): number {
    return this.isUneven ? this.meanStored / REPLICAS_PER_PEER : Infinity
  }

  isWorthMoving(bytes: number, from: Holdings, to: Holdings): boolean {
    const step = (bytes + REPLICA_OVERHEAD_BYTES) / Math.min(from.capacity ?? 1, to.capacity ?? 1)
    const straddles = fillOf(from) > this.meanFill && fillOf(to) < this.meanFill
    return this.isUneven && straddles && fillOf(from) - fillOf(to) > DIFFERENCE_MIN * step
  }
}
