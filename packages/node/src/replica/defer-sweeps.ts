import type { PeerContext } from '../context/context.js'

const ROOMY_IN_RESERVES = 8

/** Other peers take turns at sending, so a join may go on for several snapshots after the last that this peer has seen. */
const SWEEP_DELAY = { inSnapshots: 16, maxMs: 30_000 }

/** Called as a replica comes or goes. The rows that have moved away can wait for the rest to follow, unless their room is needed. */
export function deferSweeps({ tunables, spaces, store }: PeerContext, replicaBytes: number): void {
  if (store.disk.freeBytes() < ROOMY_IN_RESERVES * tunables.diskReserveBytes) return
  const sendingMs = (1000 * replicaBytes) / tunables.copyBytesPerSecond
  spaces.deferSweeps(Math.min(SWEEP_DELAY.inSnapshots * sendingMs, SWEEP_DELAY.maxMs))
}
