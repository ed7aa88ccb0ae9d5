import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'
import { compareRecoveries, Recovery } from './recovery.js'

/**
 * The cluster level says which log commands may be proposed. It rises once every peer knows the next level's, and
 * never falls. Older peers are then refused. Level 1 is the first release, whose peers state no level.
 */
export const LEVEL_1 = 1
export const LEVEL_2 = 2
/** The highest level that this release knows. */
export const LEVEL_MAX = LEVEL_2

/** Cluster-wide state that changes outside Raft. Every peer stores it, and gossip spreads it. */
export const AdminState = message('AdminState', {
  /** Counts the pauses and resumptions of balancing. */
  pauseSerial: [1, double],
  paused: [2, bool],
  /** The ids of the ranges that `recover` gave up at level 1. It is the only fence that level 1 peers know. */
  retired: [3, string, 'repeated'],
  level: [4, uint32, 'optional'],
  /** Oldest first. */
  recoveries: [5, Recovery, 'repeated'],
})
export type AdminState = Infer<typeof AdminState>

export const INITIAL_ADMIN_STATE: Readonly<AdminState> = { pauseSerial: 0, paused: false, retired: [], recoveries: [] }

export function levelOf({ level = LEVEL_1 }: { level?: number | undefined }): number {
  return level
}

/**
 * Returns `own` itself when `other` adds nothing. If a pause and a resumption have the same serial, the pause wins.
 * Recoveries are not merged: one list replaces the other.
 */
export function mergeAdminStates(own: AdminState, other: AdminState): AdminState {
  const later = other.pauseSerial - own.pauseSerial || Number(other.paused) - Number(own.paused)
  const retired = other.retired.filter((id) => !own.retired.includes(id))
  const level = Math.max(levelOf(own), levelOf(other))
  const { recoveries } = compareRecoveries(other.recoveries, own.recoveries) > 0 ? other : own
  if (later <= 0 && retired.length === 0 && level === levelOf(own) && recoveries === own.recoveries) return own
  const { pauseSerial, paused } = later > 0 ? other : own
  return { pauseSerial, paused, retired: [...own.retired, ...retired], level, recoveries }
}
