import { hasIndexWork, hasManyRanges, isInService, type PeerComponents } from '@rangewave/node'
import { clusterConfigOf, ignoreExpected, isChangingBounds, isEmpty, isJoining, votersOf } from '@rangewave/protocol'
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

function convergenceProblems(cluster: SimCluster): string[] {
  const running = new Set(cluster.running().map(({ peer }) => peer))
  const configs = new Set(cluster.components().map(({ context }) => JSON.stringify(clusterConfigOf(context.settings))))
  if (configs.size > 1) return [`the peers' settings are not alike: ${[...configs].join(' and ')}`]
  return cluster.running().flatMap((machine) => {
    const components = cluster.processOf(machine)?.components
    if (!components) return [`${machine.name} has not found its cluster`]
    const primaries = components.replicas.primaries()
    const open = primaries.flatMap(({ replica: { range } }) => [
      ...range.commits.held(),
      ...range.commits.decisions(),
    ]).length
    const members = primaries.flatMap(({ state }) => state.membership.members)
    return [
      ...placementProblems(components).map((problem) => `${machine.name} ${problem}`),
      ...(isInService(components) ? [] : [`${machine.name} is not ready`]),
      ...(primaries.some((primary) => hasIndexWork(components.context, primary))
        ? [`${machine.name} is still working on indexes`]
        : []),
      ...(open === 0 ? [] : [`${machine.name} has ${open} parts or records of commits`]),
      ...members.filter(({ peer }) => !running.has(peer)).map(({ peer }) => `${peer} is gone and is still a member`),
    ]
  })
}

/**
 * With one range a peer, each peer leads one, and holds at most one replica more than its share. With many, it leads at
 * least one, and each range is led by its home. No range has a member to spare, or a move half done.
 */
function placementProblems({ context, replicas }: PeerComponents): string[] {
  const [primaries, held] = [replicas.primaries(), replicas.all().length]
  const moving = primaries.flatMap(({ replica: { id }, state: { membership } }) => {
    const isMoving = membership.members.some((member) => isJoining(member) || member.replaces !== undefined)
    const hasSpare = votersOf(membership).length > context.settings.replicas
    return isMoving || hasSpare ? `is still moving a replica of range ${id}` : []
  })
  if (moving.length > 0) return moving
  if (!hasManyRanges(context)) {
    return [
      ...(primaries.length === 1 ? [] : [`is primary of ${primaries.length} ranges`]),
      ...(held <= context.settings.replicas + 1 ? [] : [`holds ${held} replicas`]),
    ]
  }
  if (primaries.length === 0) return ['is primary of no range']
  return primaries.flatMap(({ replica: { id, isHome }, state }) => {
    if (isEmpty(state) || isChangingBounds(state)) return `leads range ${id}, whose bounds are not settled`
    return isHome ? [] : `leads range ${id} for its home`
  })
}

async function check(cluster: SimCluster): Promise<string[]> {
  const admin = await cluster.admin()
  return (await admin.check().finally(admin.close)).faults
}

/** Replicas that differ or miscount are not going to mend, and a later move could hide them. */
function isDamage(fault: string): boolean {
  return / differ: | holds \d+ (keys|bytes) | lacks entries | cannot be unique/.test(fault)
}
