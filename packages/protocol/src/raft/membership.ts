import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'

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
})
export type Member = Infer<typeof Member>

export const Membership = message('Membership', {
  members: [1, Member, 'repeated'],
  nextReplicaId: [2, uint32],
})
export type Membership = Infer<typeof Membership>

export const NO_REPLICA_ID = 0

/** The replica on the peer that created the range. It is the preferred leader, and gets the lead back when it can. */
export const HOME_REPLICA_ID = 1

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

/** Each change alters the voters by at most one, so that any old majority meets any new one. */
export function withChange({ members, nextReplicaId }: Membership, change: MembershipChange): Membership {
  switch (change.type) {
    case 'add':
      return {
        members: [...members, { ...change.learner, replicaId: nextReplicaId, voter: false }],
        nextReplicaId: nextReplicaId + 1,
      }
    case 'promote':
      return {
        members: members.map((each) => (each.replicaId === change.replicaId ? { ...each, voter: true } : each)),
        nextReplicaId,
      }
    case 'remove':
      return { members: members.filter((each) => each.replicaId !== change.replicaId), nextReplicaId }
  }
}
