import type { Client } from '@rangewave/client'
import { LOST_ENTRIES } from '@rangewave/node'
import { DEFAULT_TUNABLES, invariant, pick, type Random } from '@rangewave/protocol'
import { clientOf, type LogLine, SimCluster } from '../cluster/sim-cluster.js'
import { type WorkloadName, WORKLOADS } from '../workloads/index.js'
import type { Machine } from '../world/machine.js'
import { seededRandom } from '../world/random.js'
import { awaitRest } from './convergence.js'
import { runDisaster } from './disaster.js'
import { watchLeaves } from './leave-safety.js'
import { checkLiveness } from './liveness.js'
import { Nemesis } from './nemesis.js'
import { watchOwnership } from './ownership.js'
import type { Coverage } from './coverage.js'
import { injectStepFailovers } from './step-failovers.js'
import { between, randomClockRate, randomSetup } from './setup.js'

export interface FaultRun {
  seed: number
  workload: WorkloadName
  /** Empty if the run passed. */
  violations: string[]
  paths: Coverage
  operations: number
}

export interface FaultOptions {
  workload?: WorkloadName | undefined
  /** Sees every peer's log lines, with the virtual time. */
  trace?: ((atMs: number, line: LogLine) => void) | undefined
}

const FAULT_PHASE_MS = 15_000

/** Under dense faults few transactions commit. A lull gives the later faults a busy cluster, and the checks a history. */
const LULL = { operations: 150, maxMs: 8000 }
const DISASTER_CHANCE = 0.2

/**
 * One seed of the fault simulation: a workload under faults and moves, a check of liveness with the faults frozen,
 * healing, and the workload's checks. Some seeds then lose peers and run `recover`.
 */
export async function runFaults(seed: number, options: FaultOptions = {}): Promise<FaultRun> {
  const random = seededRandom(seed)
  const drawn = pick(random, Object.keys(WORKLOADS) as WorkloadName[])
  const name = options.workload ?? drawn
  invariant(name, 'there is a workload')
  const cluster = new SimCluster(seed, randomSetup(random))
  const { world } = cluster
  const hasShortHistory = cluster.tunables.historyBytesMax < DEFAULT_TUNABLES.historyBytesMax
  const workload = WORKLOADS[name]({
    random,
    now: () => world.nowMs,
    sleep: (delayMs) => world.sleep(delayMs),
    hasShortHistory,
  })
  const violations = new Set<string>()
  const paths: Coverage = {}
  const note = (path: string): void => void (paths[path] = (paths[path] ?? 0) + 1)
  cluster.logListeners.push((line) => {
    note(line.message)
    // No fault here undoes a synced write.
    if (line.message === LOST_ENTRIES) violations.add(`${line.machine.name} ${line.message}`)
    options.trace?.(world.nowMs, line)
  })
  const ownership = watchOwnership(cluster, violations)
  if (random() < 0.3) world.disks.write = { minMs: 1, maxMs: 30 }
  if (random() < 0.3) world.network.settings.latency = { minMs: 1, maxMs: 20 }
  else if (random() < 0.15) world.network.settings.latency = { minMs: 30, maxMs: 50 }

  async function awaitOperations(): Promise<void> {
    const goal = workload.succeeded() + LULL.operations
    const endMs = world.nowMs + LULL.maxMs
    while (workload.succeeded() < goal && world.nowMs < endMs) await world.sleep(100)
  }

  async function main(): Promise<void> {
    await cluster.grow(1)
    await workload.setUp?.(await cluster.client())
    await cluster.grow(Math.floor(between(random, 2, 7)))
    const clients = await Promise.all(Array.from({ length: 3 }, () => connect(cluster, random, workload.drift)))
    const machines = clients.map(({ machine }) => machine)
    const nemesis = new Nemesis(cluster, random, machines, workload, note)
    nemesis.onLeave = watchLeaves(cluster, violations)
    injectStepFailovers(cluster, nemesis, random, note)
    const pauseMs = between(random, 20, 150)
    const drive = async (db: Client): Promise<void> => {
      while (nemesis.active) await workload.step(db).then(() => world.sleep(random() * 2 * pauseMs))
    }
    const traffic = clients.flatMap(({ db }) => [drive(db), drive(db), drive(db)])
    const busy = Promise.all([nemesis.inject(), nemesis.move(), nemesis.reconfigure(), ...traffic])
    await Promise.race([busy, world.sleep(FAULT_PHASE_MS / 2)])
    await Promise.race([busy, nemesis.lull(awaitOperations)])
    await Promise.race([busy, world.sleep(FAULT_PHASE_MS / 2)])
    const liveness = await checkLiveness(cluster, ownership.ranges, nemesis.freeze())
    for (const fault of liveness.violations) violations.add(fault)
    for (let range = 0; range < liveness.served; range++) note('a range served with the faults frozen')
    nemesis.heal()
    await busy
    while (nemesis.leavesUnderWay > 0) await world.sleep(1000).then(() => nemesis.heal())
    for (const fault of await awaitRest(cluster, () => nemesis.heal())) violations.add(`not at rest: ${fault}`)
    for (const fault of await workload.verify(await cluster.client())) violations.add(fault)
    if (violations.size > 0 || random() >= DISASTER_CHANCE) return
    ownership.stop()
    for (const { db } of clients) await db.close()
    for (const fault of await runDisaster(cluster, random, workload.keys, note)) violations.add(fault)
  }

  await world.run(main).catch((error: unknown) => violations.add(describe(error)))
  return { seed, workload: name, violations: [...violations], paths, operations: workload.succeeded() }
}

async function connect(
  cluster: SimCluster,
  random: Random,
  drift: number | undefined,
): Promise<{ db: Client; machine: Machine }> {
  const clock = { clockOffsetMs: (random() - 0.5) * 1e6, clockRate: randomClockRate(random, drift) }
  const { session, machine, close } = await cluster.session(clock)
  return { db: clientOf({ session, close }), machine }
}

function describe(error: unknown): string {
  const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error
  return cause instanceof Error ? (cause.stack ?? cause.message) : String(cause)
}
