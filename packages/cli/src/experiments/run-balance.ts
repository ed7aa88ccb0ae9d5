import { invalid, type PolicyName } from '@rangewave/protocol'
import {
  type LoadExperiment,
  QUERY_WORKLOADS,
  runLoadExperiment,
  runStorageExperiment,
  STORAGE_WORKLOADS,
} from '@rangewave/sim'
import { counted } from '../terminal/format.js'
import { progressReporter, say } from '../terminal/output.js'
import { loadReport, type Outcome, type Report, storageReport } from './reports.js'

export interface BalanceOptions {
  workload: string
  policy?: PolicyName[]
  seed: number
  seeds: number
  peers?: number
  keys?: number
  load?: number
  threshold: number
  width?: number
  pulses: number
  theta: number
  window?: number
  limit: number
  routed: number
}

export type BalanceResult = Report & { setup: object; outcomes: Outcome<object>[] }

export async function runBalance(options: BalanceOptions): Promise<BalanceResult> {
  const stored = STORAGE_WORKLOADS.find((name) => name === options.workload)
  if (stored) {
    const { peers = 256, keys = 40 * peers, policy: policies = ['fibbing'] } = options
    const setup = { workload: stored, peers, keys }
    const outcomes = await runAll(options, policies, (policy, seed) => runStorageExperiment({ ...setup, policy, seed }))
    return { setup, outcomes, ...storageReport(`${stored} on ${counted(peers, 'peer')}`, outcomes) }
  }

  const workload = QUERY_WORKLOADS.find((name) => name === options.workload)
  if (!workload) throw invalid(`--workload must be one of ${[...QUERY_WORKLOADS, ...STORAGE_WORKLOADS].join(', ')}`)
  const moving = workload === 'moving'
  const {
    peers = 500,
    keys = 100 * peers,
    load = 50 * peers,
    width = moving ? 12 : 10,
    window = moving ? 100 : 700,
  } = options
  const { threshold, pulses, theta, limit, routed, policy: policies = ['auto'] } = options
  if (keys < peers) throw invalid('--keys must be at least --peers')
  if (width > 100 || (keys * width) / 100 < pulses)
    throw invalid('--width must be at most 100, and give each pulse a key')
  const setup = { workload, peers, keys, load, threshold, width, pulses, theta, window, limit, routed }
  const outcomes = await runAll(options, policies, (policy, seed) => {
    const progress = progressReporter()
    const onSample: LoadExperiment['onSample'] = ({ seconds, overloaded }) =>
      progress(() => `${seconds} s simulated, ${counted(overloaded, 'peer')} overloaded`)
    return runLoadExperiment({ ...setup, policy, seed, onSample })
  })
  const shape = {
    pulse: `${width}% pulse`,
    moving: `moving ${width}% pulse`,
    zipf: `Zipf ${theta}`,
    prefix: 'prefix queries',
  }
  return { setup, outcomes, ...loadReport(`${shape[workload]} on ${counted(peers, 'peer')}`, outcomes) }
}

async function runAll<Run>(
  { seed: first, seeds }: BalanceOptions,
  policies: readonly PolicyName[],
  run: (policy: PolicyName, seed: number) => Promise<Run>,
): Promise<Outcome<Run>[]> {
  const outcomes: Outcome<Run>[] = []
  for (const policy of new Set(policies)) {
    const runs: Run[] = []
    for (let seed = first; seed < first + seeds; seed++) {
      say(`Running ${policy} with seed ${seed}`)
      runs.push(await run(policy, seed))
    }
    outcomes.push({ policy, runs })
  }
  return outcomes
}
