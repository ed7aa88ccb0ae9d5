/**
 * Membership changes, which each primary makes for its own range.
 *
 * 1. `planMembership` picks the next change from the members' health and the gossiped peers.
 * 2. A new replica is offered to a peer, added as a learner, and promoted once it has caught up.
 * 3. Only then is the replica that it replaces removed. If that one leads, it first passes the lead on.
 *
 * Invariant: the voters change by one at a time, so that every old majority overlaps every new one. And they change
 * only if a majority of the new voters is caught up, and has answered a heartbeat that was sent for this change.
 */
import {
  homeIdOf,
  ignoreExpected,
  isEmpty,
  isJoining,
  jittered,
  majorityOf,
  type Member,
  memberAt,
  type MembershipChange,
  type MemberStatus,
  EVERYTHING,
  planMembership,
  type Progress,
  shuffled,
  TAKE_LOAD,
  votersOf,
  withChange,
} from '@rangewave/protocol'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { RunChore } from '../replica/chores.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import { outsidersOf } from './offers.js'
import type { Placer } from './placer.js'

/** A learner may be busy with its snapshot for this many election timeouts before it is given up. */
const LEARNER_TIMEOUT_IN_ELECTIONS = 4

/** A sound range that had nothing to do is planned for again only after this many maintenance periods. */
const REST_PERIODS = 10

/** Keeps the members of every range that this peer leads, and hands each lead back to its home. */
export function maintainMembership(
  context: PeerContext,
  replicas: LocalReplicas,
  gossip: Gossip,
  placer: Placer,
): RunChore {
  const { ports, tunables, self, tasks } = context
  const unevenSinceMs = new WeakMap<Primary, number>()
  let rests = new WeakMap<Primary, { untilMs: number; index: number }>()

  function isResting(primary: Primary): boolean {
    const { replica, leader } = primary
    const rest = rests.get(primary)
    if (!rest || rest.index !== replica.raft.log.latest.index || ports.clock.now() >= rest.untilMs) return false
    for (const { healthy } of leader.progress.values()) if (!healthy) return false
    return replica.isHome && self.intent === 'staying' && !placer.isEvening
  }

  /** Undefined if there is nothing to do. Otherwise it gives whether the next step may follow at once. */
  function step(primary: Primary): Promise<boolean> | undefined {
    if (isResting(primary)) return undefined
    const { replica, leader } = primary
    const successor = self.intent === 'staying' ? homeIfBack(context, primary) : bestSuccessor(context, primary)
    const keepsHome = self.intent === 'leaving' && replica.isHome && !hasManyRanges(context)
    if (successor !== undefined && !keepsHome) primary.transferLeadership(successor)
    // A range that is giving all its keys away needs no new replicas.
    if (!leader.canChangeMembership || (primary.state.outgoing && isEmpty(primary.state))) return undefined

    const { latest } = replica.raft.log
    if (latest.membership.sharesReads && !hasManyRanges(context)) {
      return primary.changeMembership({ type: 'shareReads', on: false }).then(() => true)
    }
    const members = latest.membership.members.map((member) => memberStatusOf(context, gossip, placer, primary, member))
    const outsiders = outsidersOf(gossip, primary)
    const plan = planMembership(
      members,
      shuffled(ports.random, outsiders),
      placer.placementOf(primary),
      replica.raft.replicaId,
    )
    if (!plan && hasManyRanges(context) && members.every(({ voter, leaving }) => voter && !leaving)) {
      const untilMs = ports.clock.now() + jittered(ports.random, REST_PERIODS * tunables.maintenanceMs)
      if (members.length === context.settings.replicas) rests.set(primary, { untilMs, index: latest.index })
    }
    const evening = plan?.type === 'add' && plan.replaces !== undefined
    const sinceMs = unevenSinceMs.get(primary) ?? ports.clock.now()
    if (evening) unevenSinceMs.set(primary, sinceMs)
    else unevenSinceMs.delete(primary)
    const mayEven = ports.clock.now() - sinceMs >= tunables.replicaMoveDelayMs && !primary.state.splitting
    if (!plan || (evening && !mayEven)) return undefined
    if (plan.type === 'rehome') return rehome(context, primary, plan.replicaId).then(() => true)
    if (plan.type === 'keepAll') return primary.changeMembership(plan).then(() => true)
    if (plan.type !== 'add') return change(primary, plan)
    return placer
      .add(primary, plan.info, plan.replaces)
      .then((outcome) => outcome === 'added' || outcome === 'outdated')
  }

  async function change(primary: Primary, plan: MembershipChange & { replicaId: number }): Promise<boolean> {
    const { id, raft } = primary.replica
    const { latest } = raft.log
    if (!(await confirmMajority(context, primary, plan)) || raft.log.latest !== latest) return false
    ports.log.info(
      { range: id, replicaId: plan.replicaId },
      plan.type === 'remove' ? 'removing a replica' : 'promoting a learner',
    )
    await primary.changeMembership(plan)
    gossip.saveContacts()
    return true
  }

  const isLearning = ({ replica }: Primary): boolean => replica.raft.log.latest.membership.members.some(isJoining)

  async function carryOn(primary: Primary, first: Promise<boolean> | undefined): Promise<void> {
    for (let next = first; ; next = step(primary)) {
      if (await next) continue
      if (!isLearning(primary)) return
      await primary.replica.changed.wait(tunables.maintenanceMs, primary.signal)
    }
  }

  const run = replicas.chores.add((primary) => {
    const first = step(primary)
    return first || isLearning(primary) ? carryOn(primary, first) : undefined
  })
  context.cluster.onChange(() => (rests = new WeakMap()))
  tasks.loop(
    tasks.signal,
    () => {
      rests = new WeakMap()
      run()
    },
    () => gossip.changed.wait(tunables.channelIdleMs, tasks.signal),
  )
  return run
}

/** Makes a voter the range's home, and passes it the lead with the load that comes with it. */
export async function rehome({ rpc, ports, tasks }: PeerContext, primary: Primary, replicaId: number): Promise<void> {
  const { replica, leader } = primary
  await primary.changeMembership({ type: 'rehome', replicaId })
  const heir = memberAt(primary.state.membership, replicaId)
  const preference = leader.progress.get(replicaId)?.leaderPreference
  if (!heir || replicaId === replica.raft.replicaId || preference === 'avoids' || preference === 'declines') return
  ports.log.info({ range: replica.id, peer: heir.peer }, 'passing the lead')
  const points = replica.load.take(EVERYTHING)
  tasks.spawn(() => rpc.call(heir.peer, TAKE_LOAD, { range: replica.id, points }).catch(ignoreExpected))
  primary.transferLeadership(replicaId)
}

/**
 * A voter that crashed a moment ago still looks healthy, so the voters that would be left must answer afresh: a
 * majority of them, and before a healthy voter goes, all the healthy ones.
 */
async function confirmMajority(context: PeerContext, primary: Primary, change: MembershipChange): Promise<boolean> {
  const { electionTicks, tickMs } = context.tunables
  const { replica, leader, signal } = primary
  const before = replica.raft.log.latest.membership
  const voters = votersOf(withChange(before, change))
  if (voters.length === votersOf(before).length) return true
  const round = primary.broadcastHeartbeat()
  const counts = ({ replicaId }: Member): boolean => {
    const progress = leader.progress.get(replicaId)
    return replicaId === replica.raft.replicaId || (progress?.healthy === true && progress.round >= round)
  }
  const isHealthy = ({ replicaId }: { replicaId: number }): boolean => leader.progress.get(replicaId)?.healthy === true
  const healthy = change.type === 'remove' && isHealthy(change) ? voters.filter(isHealthy) : []
  const confirmed = (): boolean => voters.filter(counts).length >= majorityOf(voters.length) && healthy.every(counts)
  return replica.changed.until(confirmed, 2 * electionTicks * tickMs, signal)
}

function memberStatusOf(
  context: PeerContext,
  gossip: Gossip,
  placer: Placer,
  primary: Primary,
  member: Member,
): MemberStatus {
  const own = member.replicaId === primary.replica.raft.replicaId
  const info = own ? undefined : gossip.view.get(member.peer)
  const progress = primary.leader.progress.get(member.replicaId)
  return {
    ...member,
    zone: own ? context.self.zone : (info?.zone ?? member.zone),
    health: own ? 'up' : healthOf(context, primary, member),
    caughtUp: progress !== undefined && isCaughtUp(context, primary, progress),
    leaving: own ? context.self.intent === 'leaving' && hasManyRanges(context) : (info?.leaving ?? false),
    holdings: own ? placer.own : info,
  }
}

/** Silence is counted in this primary's own ticks, so time that the whole cluster spent down does not count. */
export function healthOf(
  { tunables, settings }: PeerContext,
  { leader }: Primary,
  { replicaId, voter }: Member,
): MemberStatus['health'] {
  const { silentTicks = 0, healthy = false, isMissing = false } = leader.progress.get(replicaId) ?? {}
  if (isMissing) return 'lost'
  if (!voter) return silentTicks < LEARNER_TIMEOUT_IN_ELECTIONS * tunables.electionTicks ? 'up' : 'quiet'
  if (silentTicks < tunables.electionTicks) return healthy ? 'up' : 'quiet'
  return silentTicks * tunables.tickMs >= settings.repairAfterMs ? 'lost' : 'quiet'
}

export function isCaughtUp(
  { tunables }: PeerContext,
  { replica }: Primary,
  { healthy, matchIndex, silentTicks }: Progress,
): boolean {
  const { log } = replica.raft
  const near = matchIndex >= log.base.index && log.bytesBetween(matchIndex, log.lastIndex) <= tunables.inflightBytesMax
  return healthy && near && silentTicks <= 2 * tunables.heartbeatTicks
}

function homeIfBack(context: PeerContext, primary: Primary): number | undefined {
  const homeId = homeIdOf(primary.state.membership)
  const home = primary.leader.progress.get(homeId)
  const ready = home?.leaderPreference === 'wants' && isCaughtUp(context, primary, home)
  return ready && primary.leader.settled ? homeId : undefined
}

/** The caught-up voter with the longest log that does not decline the lead. One that avoids it comes last. */
export function bestSuccessor(context: PeerContext, primary: Primary): number | undefined {
  const { raft } = primary.replica
  const willing = raft.log.latest.membership.members.flatMap(({ replicaId, voter, peer }) => {
    const progress = primary.leader.progress.get(replicaId)
    const able = voter && replicaId !== raft.replicaId && progress && isCaughtUp(context, primary, progress)
    return able && progress.leaderPreference !== 'declines' && !context.rpc.isSuspect(peer)
      ? [{ replicaId, matchIndex: progress.matchIndex, avoids: Number(progress.leaderPreference === 'avoids') }]
      : []
  })
  return willing.sort((a, b) => a.avoids - b.avoids || b.matchIndex - a.matchIndex || a.replicaId - b.replicaId)[0]
    ?.replicaId
}
