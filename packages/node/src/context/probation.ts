import { sleep, type Tunables } from '@rangewave/protocol'
import type { PeerContext } from './context.js'
import { loadIncarnation, saveIncarnation } from './incarnation.js'

const DOUBLINGS_MAX = 6

/** How long a peer or a replica does without the lead after this many failures in a row. */
export function probationMs({ probationFirstMs }: Tunables, failures: number): number {
  return failures < 1 ? 0 : probationFirstMs * 2 ** Math.min(failures - 1, DOUBLINGS_MAX)
}

/**
 * Keeps a peer that crashes again and again from taking the lead, since each of its crashes would stop a range's
 * writes. One crash costs nothing. Crashes are forgotten after a clean stop, or a run as long as the longest probation.
 */
export function startProbation({ self, store, ports, tasks, tunables }: PeerContext): void {
  const crashes = loadIncarnation(store)?.crashes ?? 0
  saveIncarnation(store, { crashes: crashes + 1 })
  if (crashes === 0) return
  const waitMs = probationMs(tunables, crashes - 1)
  self.onProbation = waitMs > 0
  if (self.onProbation) {
    ports.log.warn({ crashes, seconds: waitMs / 1000 }, 'this peer keeps crashing, so it leaves the lead to others')
  }
  tasks.spawn(async () => {
    await sleep(ports.clock, waitMs, tasks.signal)
    self.onProbation = false
    await sleep(ports.clock, probationMs(tunables, Infinity), tasks.signal)
    saveIncarnation(store, { crashes: Math.min(1, loadIncarnation(store)?.crashes ?? 0) })
  })
}

export function noteCleanStop({ store }: PeerContext): void {
  saveIncarnation(store, { crashes: 0 })
}
