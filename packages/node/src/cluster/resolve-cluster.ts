import type { Session } from '@rangewave/client'
import {
  backoffMs,
  type Endpoint,
  rangeBytesOf,
  hasCode,
  invalid,
  messageOf,
  type PolicyName,
  randomId,
  SETTINGS,
  type Settings,
  sleep,
} from '@rangewave/protocol'

/** The cluster-wide settings that an operator gave. They take effect only on a cluster's first peer. */
export interface RequestedSettings {
  replicas?: number | undefined
  policy?: PolicyName | undefined
  repairAfterMs?: number | undefined
  rangeBytes?: number | undefined
}

const DEFAULTS = { replicas: 3, policy: 'auto', repairAfterMs: 60_000 } as const

/** Works out which cluster this peer is in: the stored one, the seeds', or a new one. A joiner waits for its seeds. */
export async function resolveCluster(
  session: Session,
  stored: Settings | undefined,
  seeds: readonly Endpoint[],
  requested: RequestedSettings,
  signal: AbortSignal,
): Promise<Settings> {
  const { ports, tunables } = session
  if (!stored && seeds.length === 0) {
    const { replicas = DEFAULTS.replicas, policy = DEFAULTS.policy, repairAfterMs = DEFAULTS.repairAfterMs } = requested
    return { cluster: randomId(ports.random), replicas, policy, repairAfterMs, rangeBytes: requested.rangeBytes }
  }
  const waitMs = (stored ? 1 : 4) * tunables.callTimeoutMs
  let settings = stored
  for (let failures = 0; ; failures++) {
    const answer = seeds.length > 0 ? await askSeeds(session, seeds, waitMs) : ''
    if (typeof answer !== 'string') {
      if (stored && answer.cluster !== stored.cluster) {
        const cause = `the data folder belongs to cluster ${stored.cluster}, and the seed to cluster ${answer.cluster}`
        throw invalid(`${cause}; join its own cluster, or use a new folder`)
      }
      settings ??= answer
    }
    if (settings) break
    if (failures % 16 === 0) ports.log.warn({ cause: answer }, 'waiting for a seed')
    await sleep(ports.clock, backoffMs(ports.random, failures, tunables.tickMs, tunables.gossipMs), signal)
  }
  const used = { ...settings, rangeBytes: rangeBytesOf(settings) }
  for (const name of ['replicas', 'policy', 'repairAfterMs', 'rangeBytes'] as const) {
    if (requested[name] === undefined || requested[name] === used[name]) continue
    ports.log.warn(
      { setting: name, given: requested[name], used: used[name] },
      'the cluster has another value for this setting, and keeps it; see `rangewave config`',
    )
  }
  return settings
}

/** The first answer, or why there was none. */
async function askSeeds(session: Session, seeds: readonly Endpoint[], waitMs: number): Promise<Settings | string> {
  try {
    return await Promise.any(seeds.map((seed) => session.rpc.call(seed, SETTINGS, {}, waitMs)))
  } catch (error) {
    const errors: unknown[] = (error as AggregateError).errors
    const refused = errors.find((each) => hasCode(each, 'UNAUTHORIZED'))
    if (refused) throw refused
    return errors.map(messageOf).join('; ')
  }
}
