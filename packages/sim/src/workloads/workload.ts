import type { Client } from '@rangewave/client'
import type { Random } from '@rangewave/protocol'

export interface WorkloadContext {
  random: Random
  now: () => number
  sleep: (delayMs: number) => Promise<void>
  /** Ranges keep so little history that a watcher may well fall out of it. */
  hasShortHistory?: boolean
}

/** Expiry and locks keep their promises while no clock gains or loses more than this share. */
export const STATED_DRIFT = 0.1

/** Traffic that checks its own invariant. It needs only clients, so it runs on a simulated cluster and a real one. */
export interface Workload {
  /** The keys that it uses, in no order. Forced moves put boundaries among them. */
  keys: readonly string[]
  /** Set if its checks rest on clocks: the most that one may gain or lose. */
  drift?: number
  /** On an empty, healthy cluster. */
  setUp?(db: Client): Promise<void>
  /** One operation, by one of several clients at once. A `RangewaveError` is for it to record, not to throw. */
  step(db: Client): Promise<void>
  /** Once the cluster has healed and every step has ended. Gives the violations. */
  verify(db: Client): Promise<string[]>
  /** Operations that succeeded so far. */
  succeeded(): number
}

export type WorkloadFactory = (context: WorkloadContext) => Workload
