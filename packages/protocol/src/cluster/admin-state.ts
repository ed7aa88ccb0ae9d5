import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'
import { compareRecoveries, Recovery } from './recovery.js'
import { ConfigChange, mergeConfigChanges } from './settings.js'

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
  /** From cluster level 2. At most one for each setting. */
  configChanges: [6, ConfigChange, 'repeated'],
  /** The names of the tokens that were revoked. */
  revoked: [10, string, 'repeated'],
})
export type AdminState = Infer<typeof AdminState>

export const INITIAL_ADMIN_STATE: Readonly<AdminState> = {
  pauseSerial: 0,
  paused: false,
  retired: [],
  recoveries: [],
  configChanges: [],
  revoked: [],
}

export function levelOf({ level = LEVEL_1 }: { level?: number | undefined }): number {
  return level
}

/**
 * Returns `own` itself when `other` adds nothing. If a pause and a resumption have the same serial, the pause wins.
 * Recoveries are not merged: one list replaces the other.
 */
export function mergeAdminStates(own: AdminState, other: AdminState): AdminState {
  const later = other.pauseSerial - own.pauseSerial || Number(other.paused) - Number(own.paused)
  const retired = unionOf(own.retired, other.retired)
  const revoked = unionOf(own.revoked, other.revoked)
  const level = Math.max(levelOf(own), levelOf(other))
  const { recoveries } = compareRecoveries(other.recoveries, own.recoveries) > 0 ? other : own
  const configChanges = mergeConfigChanges(own.configChanges, other.configChanges)
  const isNews =
    later > 0 ||
    retired !== own.retired ||
    revoked !== own.revoked ||
    level !== levelOf(own) ||
    recoveries !== own.recoveries ||
    configChanges !== own.configChanges
  if (!isNews) return own
  const { pauseSerial, paused } = later > 0 ? other : own
  return { pauseSerial, paused, retired, level, recoveries, configChanges, revoked }
}

/** Returns `own` itself when `other` adds nothing. */
function unionOf(own: string[], other: readonly string[]): string[] {
  if (other.length === 0) return own
  const union = new Set([...own, ...other])
  return union.size === own.length ? own : [...union]
}
