import { sum } from '@rangewave/protocol'
import type { ClusterStatus } from '@rangewave/client'

/** What each peer served between two looks at the cluster. */
export function servedBetween(before: ClusterStatus, after: ClusterStatus): number[] {
  return after.peers.map(({ id, served }) => served - (before.peers.find((peer) => peer.id === id)?.served ?? 0))
}

/** The bytes of the ranges that each peer votes in. */
export function storedBy({ peers, ranges }: ClusterStatus): number[] {
  return peers.map(({ id }) => sum(ranges.map(({ replicas, bytes }) => (replicas.includes(id) ? bytes : 0))))
}
