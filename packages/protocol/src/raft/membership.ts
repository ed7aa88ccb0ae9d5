import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'

/**
 * A place in a range's group. Raft knows a copy by its seat, and a seat is never given out twice,
 * so a peer that comes back to a group can never be mistaken for its former self.
 */
export const Member = message('Member', {
  seat: [1, uint32],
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
  nextSeat: [2, uint32],
})
export type Membership = Infer<typeof Membership>

export const NO_SEAT = 0

/** The seat of the peer that made the range, and that leads it whenever it can. */
export const HOME_SEAT = 1

export function votersOf({ members }: Membership): Member[] {
  return members.filter((member) => member.voter)
}

export function memberAt({ members }: Membership, seat: number): Member | undefined {
  return members.find((member) => member.seat === seat)
}

/** Proof of removal, if `membership` was committed. */
export function wasRemoved(membership: Membership, seat: number): boolean {
  return seat < membership.nextSeat && memberAt(membership, seat) === undefined
}

export function majorityOf(voters: number): number {
  return (voters >> 1) + 1
}

export type MembershipChange =
  | { type: 'add'; learner: Omit<Member, 'seat' | 'voter'> }
  | { type: 'promote'; seat: number }
  | { type: 'remove'; seat: number }

/** Each change alters the voters by at most one, so that any old majority meets any new one. */
export function changed({ members, nextSeat }: Membership, change: MembershipChange): Membership {
  switch (change.type) {
    case 'add':
      return { members: [...members, { ...change.learner, seat: nextSeat, voter: false }], nextSeat: nextSeat + 1 }
    case 'promote':
      return { members: members.map((each) => (each.seat === change.seat ? { ...each, voter: true } : each)), nextSeat }
    case 'remove':
      return { members: members.filter((each) => each.seat !== change.seat), nextSeat }
  }
}
