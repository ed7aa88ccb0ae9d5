import { expect, test } from 'vitest'
import { type Card, planSeats, type Seat } from '@rangewave/protocol'
import { contact } from './raft-group.js'

const seat = (number: number, more: Partial<Seat> = {}): Seat => {
  return {
    ...contact(number),
    seat: number,
    voter: true,
    health: 'up',
    caughtUp: true,
    leaving: false,
    copies: 3,
    ...more,
  }
}
const card = (peer: string, copies: number, zone = '') => ({ peer, copies, zone }) as Card
const plan = (seats: Seat[], ...candidates: Card[]) => planSeats(seats, candidates, 3, 1)

test('a backup goes to a new zone first, and to the emptiest peer second', () => {
  const seats = [seat(1, { zone: 'a' })]
  expect(plan(seats, card('near', 0, 'a'), card('full', 9, 'b'), card('far', 5, 'b'))).toMatchObject({
    card: { peer: 'far' },
  })
})

test('a quiet member keeps its seat, and a lost one keeps it until its successor votes, if there is one', () => {
  expect(plan([seat(1), seat(2), seat(3, { health: 'quiet' })], card('new', 0))).toBeUndefined()
  const seats = [seat(1), seat(2), seat(3, { health: 'lost' })]
  expect(plan(seats)).toEqual({ type: 'remove', seat: 3 })
  expect(plan(seats, card('new', 0))).toMatchObject({ type: 'add', evening: false })
  expect(plan([...seats, seat(4, { voter: false, caughtUp: false })])).toBeUndefined()
  expect(plan([...seats, seat(4, { voter: false })])).toEqual({ type: 'promote', seat: 4 })
  expect(plan([...seats, seat(4)])).toEqual({ type: 'remove', seat: 3 })
})

test('a leaver goes with no successor, but not if the rest would lack a majority', () => {
  expect(plan([seat(1), seat(2), seat(3, { leaving: true })])).toEqual({ type: 'remove', seat: 3 })
  expect(plan([seat(1), seat(2, { health: 'quiet' }), seat(3, { leaving: true })])).toBeUndefined()
})

test('backups even out only across a difference of two, and never into fewer zones', () => {
  expect(plan([seat(1), seat(2), seat(3)], card('new', 2))).toBeUndefined()
  expect(plan([seat(1), seat(2), seat(3)], card('new', 1))).toMatchObject({ type: 'add', evening: true })
  const zoned = [seat(1, { zone: 'a' }), seat(2, { zone: 'b' }), seat(3, { zone: 'c' })]
  expect(plan(zoned, card('new', 0, 'a'))).toBeUndefined()
})
