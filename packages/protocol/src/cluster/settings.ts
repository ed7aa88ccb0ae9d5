import { double, type Infer, message, string, uint32, word } from '../wire/schema.js'

export const POLICIES = ['auto', 'nixmig', 'nix', 'mig', 'item', 'fibbing', 'off'] as const

export type PolicyName = (typeof POLICIES)[number]

/** Fixed by the first peer. */
export const Settings = message('Settings', {
  cluster: [1, string],
  replicas: [2, uint32],
  policy: [3, word<PolicyName>()],
  repairAfterMs: [4, double],
  /** The size at which a range splits under `auto`. The first release sets none. */
  rangeBytes: [5, double, 'optional'],
})
export type Settings = Infer<typeof Settings>

const DEFAULT_RANGE_BYTES = 64 * 1024 * 1024

/** The size at which a range splits. */
export function rangeBytesOf({ rangeBytes = DEFAULT_RANGE_BYTES }: Settings): number {
  return rangeBytes
}
