import { describe, expect, test } from 'vitest'
import { DEFAULT_TUNABLES, type Leader } from '@rangewave/protocol'
import { contact, Group } from './raft-group.js'

function startSnapshots(leader: Leader, nextReplicaId: number) {
  const started: number[] = []
  leader.startSnapshots(1, nextReplicaId, (replicaId) => started.push(replicaId) > 0)
  return started
}

const { electionTicks, heartbeatTicks } = DEFAULT_TUNABLES

function led(size: number) {
  const group = new Group(size)
  group.elect(1)
  return group
}

describe('elections', () => {
  test('silence brings exactly one leader, and heartbeats keep it', () => {
    const group = new Group(3)
    group.tick(20 * electionTicks)
    expect(group.leaders()).toEqual([1])
    expect(group.at(3).term).toBe(2)
  })

  test('a candidate counts even its own vote only once that is synced', () => {
    const group = new Group(1)
    group.unsynced.set(1, [])
    group.at(1).campaign()
    group.settle()
    expect(group.leaders()).toEqual([])
    group.sync(1)
    expect(group.leaders()).toEqual([1])
  })

  test('a member votes once in a term', () => {
    const group = new Group(3)
    const ask = (from: number) => {
      group.at(3).step({ type: 'vote', from, to: 3, term: 2, lastLogIndex: 1, lastLogTerm: 1, leaderTransfer: true })
      return group.at(3).ready(true)
    }
    expect(ask(1)).toMatchObject({ hardState: { term: 2, votedFor: 1 }, send: [], sendWhenSynced: [{ granted: true }] })
    expect(ask(2).sendWhenSynced).toMatchObject([{ granted: false }])
  })

  test('a member that lacks a committed entry cannot win', () => {
    const group = led(3)
    group.isolated.add(3)
    group.propose(1, 'kept')
    group.isolated = new Set([1])
    group.elect(3)
    expect(group.at(3).leader).toBeUndefined()
    group.tick(3 * electionTicks, [2, 3])
    expect(group.at(2).leader).toBeDefined()
    expect(group.commands(3)).toEqual(['kept'])
  })

  test('pre-vote: a member that was cut off comes back without deposing the leader', () => {
    const group = led(3)
    group.isolated.add(3)
    group.tick(10 * electionTicks)
    group.isolated.clear()
    group.at(3).campaign()
    group.tick(electionTicks)
    expect([group.leaders(), group.at(1).term, group.at(3).leaderId]).toEqual([[1], 2, 1])
  })

  test('check-quorum: a leader that hears no majority steps down', () => {
    const group = led(3)
    group.isolated.add(1)
    group.tick(2 * electionTicks, [1])
    expect(group.leaders()).toEqual([])
  })

  test('the lead is handed on only once the successor has the whole log', () => {
    const group = led(3)
    group.isolated.add(2)
    group.propose(1, 'last')
    group.at(1).leader!.transferTo(2)
    expect(group.at(1).leader!.acceptsProposals).toBe(false)
    group.isolated.clear()
    group.tick(heartbeatTicks)
    expect([group.leaders(), group.commands(2)]).toEqual([[2], ['last']])
  })

  test('a transfer that goes nowhere is given up', () => {
    const group = led(3)
    group.isolated.add(2)
    group.at(1).leader!.transferTo(2)
    group.tick(electionTicks)
    expect(group.at(1).leader!.acceptsProposals).toBe(true)
  })
})

describe('replication', () => {
  test('an entry commits once a majority has synced it, and not before', () => {
    const group = led(3)
    group.unsynced.set(1, []).set(2, [])
    const index = group.propose(1, 'a')
    expect(group.at(1).commitIndex).toBe(index - 1)
    group.sync(2)
    expect(group.at(1).commitIndex).toBe(index)
  })

  test("a deposed leader's tail is replaced, on disk too", () => {
    const group = led(3)
    group.isolated.add(1)
    for (const text of ['lost 1', 'lost 2', 'lost 3']) group.propose(1, text)
    group.elect(2)
    group.propose(2, 'won')
    const { log } = group.at(2)
    const entries = log.read(3, Infinity)
    group
      .at(1)
      .step({ type: 'append', from: 2, to: 1, term: 3, prevLogIndex: 2, prevLogTerm: 2, entries, leaderCommit: 4 })
    expect(group.at(1).ready(true).log).toEqual({ firstIndex: 3, entries, staleIndex: 5 })
    expect(group.commands(1)).toEqual(['won'])
  })

  test("Figure 8: an earlier term's entry does not commit by being counted", () => {
    const group = led(3)
    group.drop = ({ type }) => type === 'appendReply'
    const old = group.propose(1, 'old')
    group.drop = (message) => message.type === 'appendReply' && message.index > old
    group.elect(2)
    expect(group.at(2).leader!.progress.get(3)!.matchIndex).toBe(old)
    expect(group.at(2).commitIndex).toBeLessThan(old)
  })

  test('a follower outside the quorum hears later, and takes the place of one that has fallen behind it', () => {
    const group = led(3)
    group.toAll = false
    group.propose(1, 'a')
    expect([group.commands(2), group.commands(3), group.at(1).ready(false).deferred]).toEqual([['a'], [], true])
    group.isolated.add(2)
    expect(group.propose(1, 'b')).toBeGreaterThan(group.at(1).commitIndex)
    group.settle(group.at(1).ready(true).send)
    expect(group.propose(1, 'c')).toBe(group.at(1).commitIndex)
  })

  test('lost appends are noticed by the next heartbeat', () => {
    const group = led(3)
    group.isolated.add(3)
    group.propose(1, 'a')
    group.isolated.clear()
    group.tick(heartbeatTicks)
    expect(group.commands(3)).toEqual(['a'])
  })

  test('a member that needs entries that were cut is named for a snapshot', () => {
    const group = led(3)
    group.isolated.add(3)
    group.at(1).log.cutThrough(group.propose(1, 'a'))
    group.isolated.clear()
    group.tick(heartbeatTicks)
    expect(startSnapshots(group.at(1).leader!, 4)).toEqual([3])
    expect(startSnapshots(group.at(1).leader!, 4)).toEqual([])
  })

  test('a snapshot never replaces a log that reaches it, and keeps the vote of its term', () => {
    const group = led(3)
    const index = group.propose(1, 'a')
    expect(group.at(2).checkSnapshot(2, { index, term: 2 })).toBe('needless')
    expect(group.at(2).checkSnapshot(1, { index: 9, term: 1 })).toBe('deposed')
    expect(group.at(2).checkSnapshot(2, { index: 9, term: 2 })).toEqual({ term: 2, votedFor: 1 })
  })
})

describe('read barriers', () => {
  test('a round is confirmed only by answers to a later heartbeat', () => {
    const group = led(3)
    const leader = group.at(1).leader!
    const first = leader.readIndex()
    group.settle()
    expect(leader.confirmedRound).toBe(first.round)
    group.isolated.add(1)
    const second = leader.readIndex()
    group.tick(heartbeatTicks, [1])
    expect(leader.confirmedRound).toBeLessThan(second.round)
  })

  test("a new leader's barrier waits for its first entry", () => {
    const group = led(3)
    group.propose(1, 'a')
    group.drop = ({ type }) => type === 'append'
    group.elect(2)
    expect(group.at(2).leader!.readIndex().index).toBe(group.at(2).log.lastIndex)
  })
})

describe('membership', () => {
  test('a learner counts toward no majority until it is promoted', () => {
    const group = led(1)
    const leader = group.at(1).leader!
    leader.changeMembership({ type: 'add', learner: contact(2) })
    expect(startSnapshots(leader, 2)).toEqual([])
    expect(group.propose(1, 'alone')).toBe(group.at(1).commitIndex)
    expect(startSnapshots(leader, 3)).toEqual([2])
    const promotion = leader.changeMembership({ type: 'promote', replicaId: 2 })
    group.settle()
    expect(group.at(1).commitIndex).toBeLessThan(promotion)
    group.add(2)
    leader.snapshotEnded(2, 1)
    group.settle()
    expect(group.at(1).commitIndex).toBe(promotion)
  })

  test('one change at a time, and one that is overwritten is undone', () => {
    const group = led(3)
    group.isolated.add(1)
    const leader = group.at(1).leader!
    leader.changeMembership({ type: 'remove', replicaId: 3 })
    expect(() => leader.changeMembership({ type: 'remove', replicaId: 2 })).toThrow(/one at a time/)
    group.elect(2)
    group.isolated.clear()
    group.tick(heartbeatTicks)
    expect(group.at(1).log.latest.membership.members).toHaveLength(3)
  })
})

test('after two split votes, of two members that ask for pre-votes at once, only one campaigns', () => {
  const group = new Group(3)
  const [first, second] = [group.at(1), group.at(2)]
  for (const node of [first, second]) {
    for (const term of [5, 6]) node.step({ type: 'voteReply', from: 3, to: node.replicaId, term, granted: false })
    node.campaign()
  }
  const sent = (node: typeof first, to: number) => node.ready(false).send.filter((message) => message.to === to)
  for (let round = 0; round < 2; round++) {
    const [toSecond, toFirst] = [sent(first, 2), sent(second, 1)]
    for (const message of toSecond) second.step(message)
    for (const message of toFirst) first.step(message)
  }
  expect([first.role, second.role]).toEqual(['candidate', 'follower'])
})

describe('a leader that is known to be gone', () => {
  test('is replaced with no tick, though the second voter hears of it only after the first has asked', () => {
    const group = led(3)
    group.isolated.add(1)
    group.at(2).forgetLeader()
    group.settle()
    expect(group.at(2).role).toBe('preCandidate')
    group.at(3).forgetLeader()
    group.settle()
    expect(group.at(2).role).toBe('leader')
  })

  test('is replaced in a tick by a voter on probation, if the other is behind', () => {
    const group = led(3)
    group.isolated.add(2)
    group.propose(1, 'a')
    group.isolated = new Set([1])
    group.at(3).leaderPreference = 'avoids'
    group.at(3).forgetLeader()
    group.at(2).forgetLeader()
    group.settle()
    group.tick(1, [2, 3])
    expect(group.at(3).role).toBe('leader')
  })
})

describe('idle heartbeats', () => {
  function idle() {
    const group = led(3)
    group.tick(heartbeatTicks)
    const { term, log } = group.at(1)
    const claim = { range: '', replicaId: 2, term, index: log.lastIndex, leaderPreference: 'accepts' } as const
    return { group, leader: group.at(1).leader!, claim }
  }

  test('a leader is idle only once every member has answered a heartbeat for its whole log', () => {
    const { group, leader } = idle()
    expect(leader.isIdle).toBe(true)
    group.propose(1, 'a')
    expect(leader.isIdle).toBe(false)
    group.drop = ({ type, from }) => type === 'heartbeatReply' && from === 3
    group.tick(heartbeatTicks)
    expect(leader.isIdle).toBe(false)
    group.drop = () => false
    group.tick(heartbeatTicks)
    expect(leader.isIdle).toBe(true)
  })

  test('a member denies a claim that is wrong in any part', () => {
    const { group, claim } = idle()
    const wrong = [
      { replicaId: 3 },
      { term: claim.term - 1 },
      { index: claim.index + 1 },
      { leaderPreference: 'wants' },
    ] as const
    expect(wrong.map((part) => group.at(2).onIdleHeartbeat({ ...claim, ...part }))).toEqual([
      false,
      false,
      false,
      false,
    ])
    expect(group.at(2).onIdleHeartbeat(claim)).toBe(true)
    group.at(2).campaign()
    expect(group.at(2).onIdleHeartbeat(claim)).toBe(false)
  })

  test('their answers confirm no read', () => {
    const { group, leader } = idle()
    group.isolated.add(1)
    const { round } = leader.readIndex()
    group.settle()
    for (const replicaId of [2, 3]) leader.onIdleHeartbeatReply(replicaId, true)
    expect(leader.confirmedRound).toBeLessThan(round)
    expect(leader.isIdle).toBe(false)
  })
})
