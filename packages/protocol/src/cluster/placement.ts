import { HOME_REPLICA_ID, majorityOf, type Member, type MembershipChange } from '../raft/membership.js'
import type { PeerInfo } from './peer-info.js'

/** A member, as its range's primary sees it. */
export interface MemberStatus extends Member {
  /** `quiet` is catching up or has not answered lately, and `lost` has not answered for the whole grace period. */
  health: 'up' | 'quiet' | 'lost'
  caughtUp: boolean
  leaving: boolean
  /** Replicas that its peer holds, if known. */
  replicaCount: number | undefined
}

export type MembershipPlan =
  | Exclude<MembershipChange, { type: 'add' }>
  /** `evening` marks a move that only evens out the placement of followers, and so can wait. */
  | { type: 'add'; info: PeerInfo; evening: boolean }

/**
 * The next step toward `replicas` healthy voters, in distinct zones first and on the emptiest peers second.
 * A replica always moves by adding before removing. `candidates` are live peers that are neither members nor leaving.
 */
export function planMembership(
  members: readonly MemberStatus[],
  candidates: readonly PeerInfo[],
  replicas: number,
  ownReplicaId: number,
): MembershipPlan | undefined {
  const learner = members.find((member) => !member.voter)
  if (learner) {
    if (learner.health !== 'up' || learner.leaving) return { type: 'remove', replicaId: learner.replicaId }
    return learner.caughtUp ? { type: 'promote', replicaId: learner.replicaId } : undefined
  }

  const staying = members.filter((member) => member.health !== 'lost' && !member.leaving)
  const candidate = bestCandidate(candidates, staying)
  if (staying.length < replicas && candidate && members.length <= replicas) {
    return { type: 'add', info: candidate, evening: false }
  }

  const removable = members.filter((member) => member.replicaId !== ownReplicaId && keepsMajority(members, member))
  const surplus = members.length > replicas
  const [worst] = removable
    .filter((member) => surplus || !staying.includes(member))
    .sort((a, b) => rank(b, members) - rank(a, members))
  if (worst) return { type: 'remove', replicaId: worst.replicaId }
  if (surplus || members.some((member) => member.health !== 'up')) return undefined

  for (const follower of removable.filter((member) => member.replicaId !== HOME_REPLICA_ID)) {
    const others = members.filter((member) => member !== follower)
    const info = bestCandidate(candidates, others)
    if (!info || follower.replicaCount === undefined) continue
    const zoneGain = sharing(follower.zone, others) - sharing(info.zone, others)
    if (zoneGain > 0 || (zoneGain === 0 && follower.replicaCount >= info.replicaCount + 2))
      return { type: 'add', info, evening: true }
  }
  return undefined
}

function bestCandidate(candidates: readonly PeerInfo[], members: readonly MemberStatus[]): PeerInfo | undefined {
  return candidates.toSorted(
    (a, b) => sharing(a.zone, members) - sharing(b.zone, members) || a.replicaCount - b.replicaCount,
  )[0]
}

function sharing(zone: string, members: readonly MemberStatus[]): number {
  return members.filter((member) => member.zone === zone).length
}

function keepsMajority(members: readonly MemberStatus[], leaver: MemberStatus): boolean {
  return (
    members.filter((member) => member !== leaver && member.health === 'up').length >= majorityOf(members.length - 1)
  )
}

/** The higher the rank, the sooner a member is removed. */
function rank(member: MemberStatus, members: readonly MemberStatus[]): number {
  if (member.health === 'lost' || member.leaving) return member.leaving ? 1e9 : 2e9
  if (member.replicaId === HOME_REPLICA_ID) return -1
  return (member.health === 'quiet' ? 1e8 : 0) + sharing(member.zone, members) * 1e4 + (member.replicaCount ?? 0)
}
