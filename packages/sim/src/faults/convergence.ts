import { ignoreExpected } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'

const LOOK_EVERY_MS = 1000
/** Covers the longest grace period that a run draws, a leave that is called off, and the repairs after them. */
const PATIENCE_MS = 180_000

/** Waits for the cluster to come to rest, and gives what still stands in the way if it does not. */
export async function awaitRest(cluster: SimCluster, beforeEachLook: () => void = () => {}): Promise<string[]> {
  const deadlineMs = cluster.world.nowMs + PATIENCE_MS
  for (;;) {
    beforeEachLook()
    let faults = convergenceProblems(cluster)
    if (faults.length === 0) faults = (await check(cluster).catch(ignoreExpected)) ?? ['check did not answer']
    if (faults.length === 0 || cluster.world.nowMs > deadlineMs || faults.some(isDamage)) return faults
    await cluster.world.sleep(LOOK_EVERY_MS)
  }
}

/** At rest each peer is primary of one range, and holds at most one replica more than its share. */
function convergenceProblems(cluster: SimCluster): string[] {
  const running = new Set(cluster.running().map(({ peer }) => peer))
  return cluster.running().flatMap((machine) => {
    const components = cluster.processOf(machine)?.components
    if (!components) return [`${machine.name} has not found its cluster`]
    const primaries = components.replicas.primaries()
    const held = components.replicas.all().length
    const open = primaries.flatMap(({ replica: { range } }) => [
      ...range.commits.held(),
      ...range.commits.decisions(),
    ]).length
    const { replicas } = components.context.settings
    const members = primaries.flatMap(({ state }) => state.membership.members)
    return [
      ...(primaries.length === 1 ? [] : [`${machine.name} is primary of ${primaries.length} ranges`]),
      ...(open === 0 ? [] : [`${machine.name} has ${open} parts or records of commits`]),
      ...(held <= replicas + 1 ? [] : [`${machine.name} holds ${held} replicas`]),
      ...members.filter(({ peer }) => !running.has(peer)).map(({ peer }) => `${peer} is gone and is still a member`),
    ]
  })
}

async function check(cluster: SimCluster): Promise<string[]> {
  const admin = await cluster.admin()
  return (await admin.check().finally(admin.close)).faults
}

/** Replicas that differ or miscount are not going to mend, and a later move could hide them. */
function isDamage(fault: string): boolean {
  return / differ: | holds \d+ (keys|bytes) /.test(fault)
}
