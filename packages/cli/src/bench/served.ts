import type { ClusterStatus } from '@rangewave/client'

/** What each peer served between two looks at the cluster. */
export function servedBetween(before: ClusterStatus, after: ClusterStatus): number[] {
  return after.peers.map(({ id, served }) => served - (before.peers.find((peer) => peer.id === id)?.served ?? 0))
}
