import { bool, double, type Infer, message, string, uint32, word } from '../wire/schema.js'

export const POLICIES = ['auto', 'nixmig', 'nix', 'mig', 'item', 'fibbing', 'off'] as const

export type PolicyName = (typeof POLICIES)[number]

/** Fixed by the first peer. */
export const Settings = message('Settings', {
  cluster: [1, string],
  replicas: [2, uint32],
  policy: [3, word<PolicyName>()],
  repairAfterMs: [4, double],
})
export type Settings = Infer<typeof Settings>

/** Cluster-wide state that operators' commands change. Every peer stores it, and gossip spreads it. */
export const AdminState = message('AdminState', {
  /** Counts the pauses and resumptions of balancing. */
  pauseSerial: [1, double],
  paused: [2, bool],
  /** The ids of the ranges that `recover` has given up. Their replicas never vote or serve again. */
  retired: [3, string, 'repeated'],
})
export type AdminState = Infer<typeof AdminState>

export const INITIAL_ADMIN_STATE: Readonly<AdminState> = { pauseSerial: 0, paused: false, retired: [] }

/** Returns `own` itself when `other` adds nothing. If a pause and a resumption have the same serial, the pause wins. */
export function mergeAdminStates(own: AdminState, other: AdminState): AdminState {
  const later = other.pauseSerial - own.pauseSerial || Number(other.paused) - Number(own.paused)
  const retired = other.retired.filter((id) => !own.retired.includes(id))
  if (later <= 0 && retired.length === 0) return own
  const { pauseSerial, paused } = later > 0 ? other : own
  return { pauseSerial, paused, retired: [...own.retired, ...retired] }
}
