import { HOME_REPLICA_ID, majorityOf, type Member, type MembershipChange } from '../raft/membership.js'
import type { PeerInfo } from './peer-info.js'

/** What a peer holds, as gossip tells it. */
export type Holdings = Pick<PeerInfo, 'replicaCount' | 'stored'> & { capacity?: number | undefined }

/** A member, as its range's primary sees it. */
export interface MemberStatus extends Member {
  /** `quiet` is catching up or has not answered lately, and `lost` has not answered for the whole grace period. */
  health: 'up' | 'quiet' | 'lost'
  caughtUp: boolean
  leaving: boolean
  /** Of its peer, if known. */
  holdings: Holdings | undefined
}

export type MembershipPlan =
  | Exclude<MembershipChange, { type: 'add' | 'shareReads' }>
  /** A move that `replaces` a sound member only evens out the placement, and so can wait. */
  | { type: 'add'; info: PeerInfo; replaces?: MemberStatus }

/** How one range's replicas are weighed against the peers that could hold them. */
export interface Placement {
  replicas: number
  homeId: number
  /** Whether another member may become the home. If not, a range that has lost its home goes to a neighbour. */
  mayRehome: boolean
  sharesReads: boolean
  fillOf(holdings: Holdings): number
  isWorthMoving(member: MemberStatus, from: Holdings, to: Holdings): boolean
}

/** For one range a peer. */
export function byReplicaCount(replicas: number, homeId = HOME_REPLICA_ID): Placement {
  return {
    replicas,
    homeId,
    mayRehome: false,
    sharesReads: false,
    fillOf: ({ replicaCount }) => replicaCount,
    isWorthMoving: ({ replicaId }, from, to) => replicaId !== homeId && from.replicaCount >= to.replicaCount + 2,
  }
}

/**
 * The next step toward `replicas` healthy voters, in distinct zones first and on the emptiest peers second.
 * A replica always moves by adding before removing. `candidates` are live peers that are neither members nor leaving.
 */
export function planMembership(
  all: readonly MemberStatus[],
  candidates: readonly PeerInfo[],
  placement: Placement,
  ownReplicaId: number,
): MembershipPlan | undefined {
  const { replicas, homeId, mayRehome } = placement
  const isReader = ({ purpose }: MemberStatus): boolean => purpose === 'reads'
  const unwanted = all.find(
    (member) =>
      !member.voter && (member.health !== 'up' || member.leaving || (isReader(member) && !placement.sharesReads)),
  )
  if (unwanted) return { type: 'remove', replicaId: unwanted.replicaId }
  const members = all.filter((member) => !isReader(member))
  const learner = members.find((member) => !member.voter)
  if (learner) return learner.caughtUp ? { type: 'promote', replicaId: learner.replicaId } : undefined

  // A move is overtaken by a rise of `replicas`, or by a policy under which the home stays where it is.
  const surplus = members.length > replicas
  if (!(surplus && mayRehome) && members.some(({ replaces }) => replaces !== undefined)) return { type: 'keepAll' }

  const staying = members.filter((member) => member.health !== 'lost' && !member.leaving)
  if (staying.length < replicas && members.length <= replicas) {
    const candidate = bestCandidate(candidates, staying, placement)
    if (candidate) return { type: 'add', info: candidate }
    const reader = all.find((member) => isReader(member) && member.caughtUp)
    if (reader) return { type: 'promote', replicaId: reader.replicaId }
  }

  const successor = surplus ? staying.findLast(({ health, replaces }) => health === 'up' && replaces) : undefined
  if (mayRehome) {
    const own = staying.find(({ replicaId }) => replicaId === ownReplicaId)
    const heir = staying.some(({ replicaId }) => replicaId === homeId)
      ? successor?.replaces === homeId && successor
      : own
    if (heir) return { type: 'rehome', replicaId: heir.replicaId }
  }

  const removable = members.filter((member) => member.replicaId !== ownReplicaId && keepsMajority(members, member))
  const rankOf = (member: MemberStatus): number =>
    member.replicaId === successor?.replaces ? 5e8 : rank(member, members, placement)
  // A quiet home cannot go yet, and no sound member goes in its place.
  const isSpare = ({ health, replicaId }: MemberStatus): boolean =>
    successor !== undefined ||
    (replicaId !== homeId && (health === 'quiet' || staying.every((each) => each.health === 'up')))
  const [worst] = removable
    .filter((member) => (surplus && isSpare(member)) || !staying.includes(member))
    .sort((a, b) => rankOf(b) - rankOf(a))
  // A leader that is to go first passes the lead on.
  const isOwnGoing =
    successor?.replaces === ownReplicaId || !staying.some(({ replicaId }) => replicaId === ownReplicaId)
  if (worst && !(isOwnGoing && staying.includes(worst))) return { type: 'remove', replicaId: worst.replicaId }
  if (surplus || members.some((member) => member.health !== 'up')) return undefined
  return planEvening(members, candidates, placement, ownReplicaId)
}

function planEvening(
  members: readonly MemberStatus[],
  candidates: readonly PeerInfo[],
  placement: Placement,
  ownReplicaId: number,
): MembershipPlan | undefined {
  const { homeId, mayRehome } = placement
  const fillOf = ({ holdings }: MemberStatus): number => (holdings ? placement.fillOf(holdings) : 0)
  for (const member of members.toSorted((a, b) => fillOf(b) - fillOf(a))) {
    const others = members.filter((other) => other !== member)
    const info = bestCandidate(candidates, others, placement)
    if (!info || !member.holdings || (member.replicaId === ownReplicaId && !mayRehome)) continue
    const zoneGain = sharing(member.zone, others) - sharing(info.zone, others)
    const gains =
      zoneGain > 0
        ? member.replicaId !== homeId
        : zoneGain === 0 && placement.isWorthMoving(member, member.holdings, info)
    if (gains) return { type: 'add', info, replaces: member }
  }
  return undefined
}

/** The member that gives way when a peer in `zone` is to lead: the present leader, unless that would cost a zone. */
export function memberToReplace(voters: readonly Member[], own: Member, zone: string): Member {
  if (keepsZones(voters, own, zone)) return own
  return voters.find((member) => member !== own && member.zone === zone) ?? own
}

/** Whether a member's replica can go to a peer in `zone` and leave the range in as many zones. */
export function keepsZones(voters: readonly Member[], member: Member, zone: string): boolean {
  const others = voters.filter(({ replicaId }) => replicaId !== member.replicaId)
  return sharing(zone, others) <= sharing(member.zone, others)
}

function bestCandidate(
  candidates: readonly PeerInfo[],
  members: readonly MemberStatus[],
  placement: Placement,
): PeerInfo | undefined {
  return candidates.toSorted(
    (a, b) => sharing(a.zone, members) - sharing(b.zone, members) || placement.fillOf(a) - placement.fillOf(b),
  )[0]
}

function sharing(zone: string, members: readonly Member[]): number {
  return members.filter((member) => member.zone === zone).length
}

function keepsMajority(members: readonly MemberStatus[], leaver: MemberStatus): boolean {
  return (
    members.filter((member) => member !== leaver && member.health === 'up').length >= majorityOf(members.length - 1)
  )
}

/** The higher the rank, the sooner a member is removed. */
function rank(member: MemberStatus, members: readonly MemberStatus[], placement: Placement): number {
  if (member.health === 'lost' || member.leaving) return member.leaving ? 1e9 : 2e9
  if (member.replicaId === placement.homeId) return -1
  const fill = member.holdings ? placement.fillOf(member.holdings) : 0
  return (member.health === 'quiet' ? 1e8 : 0) + sharing(member.zone, members) * 1e4 + Math.log1p(fill)
}
