import { invalid } from '../base/errors.js'
import { double, type Infer, message, string, uint32, word } from '../wire/schema.js'

export const POLICIES = ['auto', 'nixmig', 'nix', 'mig', 'item', 'fibbing', 'off'] as const

export type PolicyName = (typeof POLICIES)[number]

/** Chosen by the first peer. All but the cluster's id can be changed later. */
export const Settings = message('Settings', {
  cluster: [1, string],
  replicas: [2, uint32],
  policy: [3, word<PolicyName>()],
  repairAfterMs: [4, double],
  /** The size at which a range splits under `auto`. The first release sets none. */
  rangeBytes: [5, double, 'optional'],
})
export type Settings = Infer<typeof Settings>

const MiB = 1024 * 1024
const DEFAULT_RANGE_BYTES = 64 * MiB

/** The size at which a range splits. */
export function rangeBytesOf({ rangeBytes = DEFAULT_RANGE_BYTES }: Settings): number {
  return rangeBytes
}

/** The settings that an operator can change, with the names and units of `startPeer`'s options. */
export interface ClusterConfig {
  /** The replicas of each range, from 1 to 9. */
  replicas: number
  /** How load is balanced. */
  policy: PolicyName
  /** Seconds that a peer may be away before its replicas are rebuilt. */
  repairAfter: number
  /** The megabytes at which a range splits under `auto`. */
  rangeMb: number
}

export const CONFIG_NAMES = ['replicas', 'policy', 'repairAfter', 'rangeMb'] as const

export const PartialConfig = message('PartialConfig', {
  replicas: [1, uint32, 'optional'],
  policy: [2, word<PolicyName>(), 'optional'],
  repairAfter: [3, double, 'optional'],
  rangeMb: [4, double, 'optional'],
})
export type PartialConfig = { [Name in keyof ClusterConfig]?: ClusterConfig[Name] | undefined }

const REPLICAS_MAX = 9
const RANGE_MB = { min: 0.05, max: 100_000 }

export function checkConfig({ replicas, policy, repairAfter, rangeMb }: PartialConfig): void {
  if (replicas !== undefined && !(Number.isInteger(replicas) && replicas >= 1 && replicas <= REPLICAS_MAX)) {
    throw invalid(`replicas must be a whole number from 1 to ${REPLICAS_MAX}`)
  }
  if (policy !== undefined && !POLICIES.includes(policy)) throw invalid(`policy must be one of ${POLICIES.join(', ')}`)
  if (repairAfter !== undefined && !(Number.isFinite(1000 * repairAfter) && repairAfter > 0)) {
    throw invalid('repair-after must be a finite number above 0')
  }
  if (rangeMb !== undefined && !(Number.isFinite(rangeMb) && rangeMb >= RANGE_MB.min && rangeMb <= RANGE_MB.max)) {
    throw invalid(`range-mb must be a number from ${RANGE_MB.min} to ${RANGE_MB.max}`)
  }
}

export function clusterConfigOf(settings: Settings): ClusterConfig {
  const { replicas, policy, repairAfterMs } = settings
  // Sizes are kept in whole bytes, and 0.1 should read back as 0.1.
  const rangeMb = Number((rangeBytesOf(settings) / MiB).toFixed(5))
  return { replicas, policy, repairAfter: Number((repairAfterMs / 1000).toPrecision(15)), rangeMb }
}

export function withConfig(settings: Settings, { replicas, policy, repairAfter, rangeMb }: PartialConfig): Settings {
  return {
    cluster: settings.cluster,
    replicas: replicas ?? settings.replicas,
    policy: policy ?? settings.policy,
    repairAfterMs: repairAfter === undefined ? settings.repairAfterMs : 1000 * repairAfter,
    rangeBytes: rangeMb === undefined ? settings.rangeBytes : Math.round(rangeMb * MiB),
  }
}

/** The last change of one setting. Its serial is above that of every change which its peer knew of. */
export const ConfigChange = message('ConfigChange', {
  name: [1, word<keyof ClusterConfig>()],
  serial: [2, double],
  /** Only the named field is set. */
  config: [3, PartialConfig],
})
export type ConfigChange = Infer<typeof ConfigChange>

/**
 * Keeps the later change of each setting, and returns `own` itself when `other` adds nothing. Of two changes with one
 * serial, the greater value wins, which for `replicas` is the safer.
 */
export function mergeConfigChanges(own: ConfigChange[], other: readonly ConfigChange[]): ConfigChange[] {
  let merged = own
  for (const change of other) {
    const known = merged.find(({ name }) => name === change.name)
    if (!known || supersedes(change, known)) merged = [...merged.filter((each) => each !== known), change]
  }
  return merged
}

function supersedes({ name, serial, config }: ConfigChange, known: ConfigChange): boolean {
  return serial === known.serial ? (config[name] ?? 0) > (known.config[name] ?? 0) : serial > known.serial
}
