import { expect, test } from 'vitest'
import { byReplicaCount, fillOf, type PeerInfo, planMembership, type MemberStatus } from '@rangewave/protocol'
import { contact } from './raft-group.js'

const member = (number: number, more: Partial<MemberStatus> = {}): MemberStatus => {
  return {
    ...contact(number),
    replicaId: number,
    voter: true,
    health: 'up',
    caughtUp: true,
    leaving: false,
    holdings: { replicaCount: 3 },
    ...more,
  }
}
const info = (peer: string, replicaCount: number, zone = '') => ({ peer, replicaCount, zone }) as PeerInfo
const plan = (members: MemberStatus[], ...candidates: PeerInfo[]) =>
  planMembership(members, candidates, byReplicaCount(3), 1)

test('a follower goes to a new zone first, and to the emptiest peer second', () => {
  const members = [member(1, { zone: 'a' })]
  expect(plan(members, info('near', 0, 'a'), info('full', 9, 'b'), info('far', 5, 'b'))).toMatchObject({
    info: { peer: 'far' },
  })
})

test('a quiet member keeps its replica, and a lost one keeps it until its successor votes, if there is one', () => {
  expect(plan([member(1), member(2), member(3, { health: 'quiet' })], info('new', 0))).toBeUndefined()
  const members = [member(1), member(2), member(3, { health: 'lost' })]
  expect(plan(members)).toEqual({ type: 'remove', replicaId: 3 })
  expect(plan(members, info('new', 0))).toEqual({ type: 'add', info: info('new', 0) })
  expect(plan([...members, member(4, { voter: false, caughtUp: false })])).toBeUndefined()
  expect(plan([...members, member(4, { voter: false })])).toEqual({ type: 'promote', replicaId: 4 })
  expect(plan([...members, member(4)])).toEqual({ type: 'remove', replicaId: 3 })
})

test('a leaver goes with no successor, but not if the rest would lack a majority', () => {
  expect(plan([member(1), member(2), member(3, { leaving: true })])).toEqual({ type: 'remove', replicaId: 3 })
  expect(plan([member(1), member(2, { health: 'quiet' }), member(3, { leaving: true })])).toBeUndefined()
})

test('followers even out only across a difference of two, and never into fewer zones', () => {
  expect(plan([member(1), member(2), member(3)], info('new', 2))).toBeUndefined()
  expect(plan([member(1), member(2), member(3)], info('new', 1))).toMatchObject({
    type: 'add',
    replaces: { replicaId: 2 },
  })
  const zoned = [member(1, { zone: 'a' }), member(2, { zone: 'b' }), member(3, { zone: 'c' })]
  expect(plan(zoned, info('new', 0, 'a'))).toBeUndefined()
})

test('with many ranges, a lost home passes to the leader, and a replaced leader passes the lead before it goes', () => {
  const many = { ...byReplicaCount(3), mayRehome: true, fillOf }
  const step = (members: MemberStatus[], homeId: number, own: number) =>
    planMembership(members, [], { ...many, homeId }, own)
  expect(step([member(1, { health: 'lost' }), member(2), member(3)], 1, 2)).toEqual({ type: 'rehome', replicaId: 2 })
  const moving = [member(1), member(2), member(3), member(4, { replaces: 1 })]
  expect(step(moving, 1, 1)).toEqual({ type: 'rehome', replicaId: 4 })
  expect(step(moving, 4, 1)).toBeUndefined()
  expect(step(moving, 4, 4)).toEqual({ type: 'remove', replicaId: 1 })
})

test('a reader never votes while its key is hot, and goes when it has cooled', () => {
  const members = [member(1), member(2), member(3), member(4, { voter: false, purpose: 'reads' })]
  expect(planMembership(members, [], { ...byReplicaCount(3), sharesReads: true }, 1)).toBeUndefined()
  expect(plan(members)).toEqual({ type: 'remove', replicaId: 4 })
})
