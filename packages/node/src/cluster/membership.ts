/**
 * Membership changes, which each primary makes for its own range.
 *
 * 1. `planMembership` picks the next change from the members' health and the gossiped peers.
 * 2. A new replica is offered to a peer, added as a learner, and promoted once it has caught up.
 * 3. Only then is the replica that it replaces removed.
 *
 * Invariant: the voters change by one at a time, so that every old majority overlaps every new one. And they change
 * only if a majority of the new voters is caught up, and has answered a heartbeat that was sent for this change.
 */
import {
  type PeerInfo,
  HOME_REPLICA_ID,
  majorityOf,
  type MembershipChange,
  votersOf,
  withChange,
  isEmpty,
  type Member,
  OFFER_REPLICA,
  planMembership,
  type Progress,
  type MemberStatus,
  shuffled,
  jittered,
} from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'

/** A learner may be busy with its snapshot for this many election timeouts before it is given up. */
const LEARNER_TIMEOUT_IN_ELECTIONS = 4

/** Runs for as long as this peer is the range's primary. It also hands the lead back to the home replica. */
export function maintainMembership(context: PeerContext, gossip: Gossip, primary: Primary): void {
  const { ports, tunables, settings, self, rpc, tasks } = context
  const { replica, leader, signal } = primary
  let unevenSinceMs = Infinity

  /** Returns whether it changed something, so that the next step may follow at once. */
  async function step(): Promise<boolean> {
    const successor = self.intent === 'staying' ? homeIfBack(context, primary) : bestSuccessor(context, primary)
    const keepsHome = self.intent === 'leaving' && replica.raft.replicaId === HOME_REPLICA_ID
    if (successor !== undefined && !keepsHome) primary.transferLeadership(successor)
    // A range that is giving all its keys away needs no new replicas.
    if (!leader.canChangeMembership || (primary.state.outgoing && isEmpty(primary.state))) return false

    const members = replica.raft.log.latest.membership.members.map((member) =>
      memberStatusOf(context, gossip, primary, member),
    )
    const outsiders = gossip.live().filter(({ peer }) => !members.some((member) => member.peer === peer))
    const plan = planMembership(members, shuffled(ports.random, outsiders), settings.replicas, replica.raft.replicaId)
    const evening = plan?.type === 'add' && plan.evening
    unevenSinceMs = evening ? Math.min(unevenSinceMs, ports.clock.now()) : Infinity
    if (!plan || (evening && ports.clock.now() - unevenSinceMs < tunables.replicaMoveDelayMs)) return false
    if (plan.type === 'add') return offer(plan.info)
    if (!(await confirmMajority(context, primary, plan))) return false
    ports.log.info(
      { range: replica.id, replicaId: plan.replicaId },
      plan.type === 'remove' ? 'removing a replica' : 'promoting a learner',
    )
    await primary.changeMembership(plan)
    gossip.saveContacts()
    return true
  }

  /** The peer refuses if it has taken other replicas since its info was written. */
  async function offer({ peer, replicaCount }: PeerInfo): Promise<boolean> {
    const { accepted, info } = await rpc.call(peer, OFFER_REPLICA, { range: replica.id, replicaCountMax: replicaCount })
    gossip.take(info)
    if (!accepted) return info.replicaCount !== replicaCount
    const { address, incarnation, zone } = info
    ports.log.info({ range: replica.id, peer }, 'adding a learner')
    await primary.changeMembership({ type: 'add', learner: { peer, address, incarnation, zone } })
    return true
  }

  let again = false
  tasks.loop(
    signal,
    async () => {
      again = false
      again = await step()
    },
    async () => {
      if (again) return
      const learning = replica.raft.log.latest.membership.members.some(({ voter }) => !voter)
      await (learning ? replica.changed : gossip.changed).wait(
        tasks.alignToTick(jittered(ports.random, tunables.maintenanceMs)),
        signal,
      )
    },
  )
}

/** A voter that crashed a moment ago still looks healthy, so the voters that would be left must answer afresh. */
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
  const confirmed = (): boolean => voters.filter(counts).length >= majorityOf(voters.length)
  return replica.changed.until(confirmed, 2 * electionTicks * tickMs, signal)
}

function memberStatusOf(context: PeerContext, gossip: Gossip, primary: Primary, member: Member): MemberStatus {
  const own = member.replicaId === primary.replica.raft.replicaId
  const info = own ? undefined : gossip.view.get(member.peer)
  const progress = primary.leader.progress.get(member.replicaId)
  return {
    ...member,
    zone: own ? context.self.zone : (info?.zone ?? member.zone),
    health: own ? 'up' : healthOf(context, primary, member),
    caughtUp: progress !== undefined && isCaughtUp(context, primary, progress),
    leaving: info?.leaving ?? false,
    replicaCount: info?.replicaCount,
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

function isCaughtUp(
  { tunables }: PeerContext,
  { replica }: Primary,
  { healthy, matchIndex, silentTicks }: Progress,
): boolean {
  const { log } = replica.raft
  const near = matchIndex >= log.base.index && log.bytesBetween(matchIndex, log.lastIndex) <= tunables.inflightBytesMax
  return healthy && near && silentTicks <= 2 * tunables.heartbeatTicks
}

function homeIfBack(context: PeerContext, primary: Primary): number | undefined {
  const home = primary.leader.progress.get(HOME_REPLICA_ID)
  const ready = home?.leaderPreference === 'wants' && isCaughtUp(context, primary, home)
  return ready && primary.leader.settled ? HOME_REPLICA_ID : undefined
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
