import { HOME_SEAT, majorityOf, type Member, type MembershipChange } from '../raft/membership.js'
import type { Card } from './card.js'

/** A member, as its range's primary sees it. */
export interface Seat extends Member {
  /** `quiet` has not answered lately, and `lost` not for the whole grace period. */
  health: 'up' | 'quiet' | 'lost'
  caughtUp: boolean
  leaving: boolean
  /** Copies that its peer holds, if known. */
  copies: number | undefined
}

export type SeatPlan =
  | Exclude<MembershipChange, { type: 'add' }>
  /** `evening` marks a move that only evens out the backups, and so can wait. */
  | { type: 'add'; card: Card; evening: boolean }

/**
 * The next step toward `replicas` healthy voters, in distinct zones first and on the emptiest peers second.
 * A seat always moves by adding before removing. `candidates` are live peers that are neither members nor leaving.
 */
export function planSeats(
  seats: readonly Seat[],
  candidates: readonly Card[],
  replicas: number,
  ownSeat: number,
): SeatPlan | undefined {
  const learner = seats.find((seat) => !seat.voter)
  if (learner) {
    if (learner.health !== 'up' || learner.leaving) return { type: 'remove', seat: learner.seat }
    return learner.caughtUp ? { type: 'promote', seat: learner.seat } : undefined
  }

  const staying = seats.filter((seat) => seat.health !== 'lost' && !seat.leaving)
  const newcomer = bestCandidate(candidates, staying)
  if (staying.length < replicas && newcomer && seats.length <= replicas) {
    return { type: 'add', card: newcomer, evening: false }
  }

  const removable = seats.filter((seat) => seat.seat !== ownSeat && keepsMajority(seats, seat))
  const surplus = seats.length > replicas
  const [worst] = removable
    .filter((seat) => surplus || !staying.includes(seat))
    .sort((a, b) => rank(b, seats) - rank(a, seats))
  if (worst) return { type: 'remove', seat: worst.seat }
  if (surplus || seats.some((seat) => seat.health !== 'up')) return undefined

  for (const backup of removable.filter((seat) => seat.seat !== HOME_SEAT)) {
    const others = seats.filter((seat) => seat !== backup)
    const card = bestCandidate(candidates, others)
    if (!card || backup.copies === undefined) continue
    const zoneGain = sharing(backup.zone, others) - sharing(card.zone, others)
    if (zoneGain > 0 || (zoneGain === 0 && backup.copies >= card.copies + 2))
      return { type: 'add', card, evening: true }
  }
  return undefined
}

function bestCandidate(candidates: readonly Card[], seats: readonly Seat[]): Card | undefined {
  return candidates.toSorted((a, b) => sharing(a.zone, seats) - sharing(b.zone, seats) || a.copies - b.copies)[0]
}

function sharing(zone: string, seats: readonly Seat[]): number {
  return seats.filter((seat) => seat.zone === zone).length
}

function keepsMajority(seats: readonly Seat[], leaver: Seat): boolean {
  return seats.filter((seat) => seat !== leaver && seat.health === 'up').length >= majorityOf(seats.length - 1)
}

/** The higher, the sooner a seat should go. */
function rank(seat: Seat, seats: readonly Seat[]): number {
  if (seat.health === 'lost' || seat.leaving) return seat.leaving ? 1e9 : 2e9
  if (seat.seat === HOME_SEAT) return -1
  return (seat.health === 'quiet' ? 1e8 : 0) + sharing(seat.zone, seats) * 1e4 + (seat.copies ?? 0)
}
