import { bool, double, type Infer, message, string, uint32, word } from '../wire/schema.js'

/** Why balancing added a learner: to take the lead, to take a follower's place, or to serve a hot key and never vote. */
export type Purpose = 'lead' | 'copy' | 'reads'

/**
 * A member of a range's Raft group. A replica id is never given out twice, so a peer that rejoins a group cannot be
 * mistaken for its earlier replica.
 */
export const Member = message('Member', {
  replicaId: [1, uint32],
  peer: [2, string],
  /** A member that is no voter is a learner: it gets the log, and counts toward no majority. */
  voter: [3, bool],
  zone: [4, string],
  /** A hint, as of this `incarnation` of the peer. */
  address: [5, string],
  incarnation: [6, double],
  /** These two are from cluster level 2. A learner loses its purpose when it is promoted. */
  purpose: [7, word<Purpose>(), 'optional'],
  /** The member that is to be removed once this one votes. */
  replaces: [8, uint32, 'optional'],
})
export type Member = Infer<typeof Member>

export const Membership = message('Membership', {
  members: [1, Member, 'repeated'],
  nextReplicaId: [2, uint32],
  /** These two are from cluster level 2. See `homeIdOf`. */
  home: [3, uint32, 'optional'],
  /** Clients may send their gets to any member. */
  sharesReads: [4, bool, 'optional'],
})
export type Membership = Infer<typeof Membership>

export const NO_REPLICA_ID = 0

/** The replica on the peer that created the range. */
export const HOME_REPLICA_ID = 1

/** The preferred leader, which gets the lead back when it can. */
export function homeIdOf({ home = HOME_REPLICA_ID }: Membership): number {
  return home
}

export function votersOf({ members }: Membership): Member[] {
  return members.filter((member) => member.voter)
}

export function memberAt({ members }: Membership, replicaId: number): Member | undefined {
  return members.find((member) => member.replicaId === replicaId)
}

/** Proof of removal, if `membership` was committed. */
export function wasRemoved(membership: Membership, replicaId: number): boolean {
  return replicaId < membership.nextReplicaId && memberAt(membership, replicaId) === undefined
}

export function majorityOf(voters: number): number {
  return (voters >> 1) + 1
}

export type MembershipChange =
  | { type: 'add'; learner: Omit<Member, 'replicaId' | 'voter'> }
  | { type: 'promote'; replicaId: number }
  | { type: 'remove'; replicaId: number }
  | { type: 'rehome'; replicaId: number }
  | { type: 'shareReads'; on: boolean }
  /** Calls off the removal of the members that others were to replace. */
  | { type: 'keepAll' }

/** Each change alters the voters by at most one, so that any old majority meets any new one. */
export function withChange(membership: Membership, change: MembershipChange): Membership {
  const { members, nextReplicaId } = membership
  switch (change.type) {
    case 'add': {
      const learner = { ...change.learner, replicaId: nextReplicaId, voter: false }
      return { ...membership, members: [...members, learner], nextReplicaId: nextReplicaId + 1 }
    }
    case 'promote': {
      const promoted = (each: Member): Member =>
        each.replicaId === change.replicaId ? { ...each, voter: true, purpose: undefined } : each
      return { ...membership, members: members.map(promoted) }
    }
    case 'remove': {
      const others = members.filter((each) => each.replicaId !== change.replicaId)
      return { ...membership, members: others.map((each) => (each.voter ? { ...each, replaces: undefined } : each)) }
    }
    case 'keepAll':
      return { ...membership, members: members.map((each) => ({ ...each, replaces: undefined })) }
    case 'rehome':
      return { ...membership, home: change.replicaId }
    case 'shareReads':
      return { ...membership, sharesReads: change.on }
  }
}

/** A learner that is on its way to becoming a voter. */
export function isJoining({ voter, purpose }: Member): boolean {
  return !voter && purpose !== 'reads'
}
