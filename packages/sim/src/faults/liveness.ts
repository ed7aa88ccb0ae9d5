import type { Replica } from '@rangewave/node'
import { ignoreExpected, isEmpty, majorityOf, type Membership, votersOf } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'
import type { KnownRange } from './ownership.js'

const LOOK_EVERY_MS = 250
/** The bound is this long, and this many steps. A step is a sync and a one-way delay. */
const BOUND = { baseMs: 10_000, steps: 20, stepsPerWindow: 2 }

/**
 * With the faults frozen as they are, every range that has a healthy majority must commit a command within the bound.
 * Gives the violations, and how many ranges served.
 */
export async function checkLiveness(
  cluster: SimCluster,
  ranges: ReadonlyMap<string, KnownRange>,
  stepMs: number,
): Promise<{ violations: string[]; served: number }> {
  const { world } = cluster
  const startMs = world.nowMs
  const boundMsOf = (id: string): number =>
    BOUND.baseMs + (BOUND.steps + BOUND.stepsPerWindow * windowsBehind(cluster, id)) * stepMs
  /** The ranges that have yet to serve, each with its bound. */
  const waiting = new Map([...ranges.keys()].map((id) => [id, boundMsOf(id)]))
  const violations: string[] = []
  const asked = new WeakSet<object>()
  let served = 0
  for (;;) {
    for (const [id, boundMs] of waiting) {
      const range = ranges.get(id)
      if (!range || isEmpty(range.bounds) || !hasHealthyMajority(cluster, range)) waiting.delete(id)
      else if (world.nowMs >= startMs + boundMs) {
        const seconds = Math.round(boundMs / 1000)
        violations.push(`range ${id} has a majority, and did not serve in ${seconds} s: ${describe(cluster, id)}`)
        waiting.delete(id)
      }
    }
    if (waiting.size === 0) return { violations, served }
    for (const primary of cluster.components().flatMap(({ replicas }) => replicas.primaries())) {
      const { id } = primary.replica
      if (!waiting.has(id) || asked.has(primary)) continue
      asked.add(primary)
      void primary.submit({ type: 'erase', id: '' }).then(() => waiting.delete(id) && served++, ignoreExpected)
    }
    await world.sleep(LOOK_EVERY_MS)
  }
}

function replicasOf(cluster: SimCluster, id: string): Replica[] {
  return cluster.components().flatMap(({ replicas }) => replicas.get(id) ?? [])
}

/** A follower catches up by one window of appends at a time, and some seeds make the window tiny. */
function windowsBehind(cluster: SimCluster, id: string): number {
  const logs = replicasOf(cluster, id).map(({ raft }) => raft.log)
  const shortest = Math.min(...logs.map(({ lastIndex }) => lastIndex))
  const backlogs = logs.map((log) => log.bytesBetween(shortest, log.lastIndex))
  return Math.floor(Math.max(0, ...backlogs) / cluster.tunables.inflightBytesMax)
}

function describe(cluster: SimCluster, id: string): string {
  const lines = replicasOf(cluster, id).map(({ raft: { replicaId, role, term, commitIndex, log } }) => {
    const voters = votersOf(log.latest.membership).map((voter) => voter.replicaId)
    return `${replicaId} is ${role} in term ${term}, committed ${commitIndex} of ${log.lastIndex}, voters ${voters.join()}`
  })
  return lines.join('; ')
}

/** A healthy voter runs and needs no snapshot. While the members are changing, each version of them needs a majority. */
function hasHealthyMajority(cluster: SimCluster, { id, membership }: KnownRange): boolean {
  const running = replicasOf(cluster, id)
  const baseIndex = Math.max(...running.map(({ raft }) => raft.log.base.index))
  const healthy = running.filter(({ state }) => state.applied >= baseIndex).map(({ replicaId }) => replicaId)
  const hasMajority = (version: Membership): boolean => {
    const voters = votersOf(version)
    return voters.filter(({ replicaId }) => healthy.includes(replicaId)).length >= majorityOf(voters.length)
  }
  return [membership, ...running.map(({ raft }) => raft.log.latest.membership)].every(hasMajority)
}
