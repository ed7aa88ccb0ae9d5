import { expect, test } from 'vitest'
import { DEFAULT_TUNABLES, type Raft, RaftLog } from '@rangewave/protocol'
import { LogBudget } from '../../src/replica/log-budget.js'

/** A log of one applied entry, which is too short to cut. */
function raftWith(minMatchIndex: number) {
  const membership = { members: [], nextReplicaId: 1 }
  const log = new RaftLog({ index: 1, term: 1 }, [{ term: 1, commands: [Buffer.alloc(1000)] }], {
    index: 1,
    membership,
  })
  return { log, minMatchIndex } as Raft
}

test('only entries that a member lacks make the budget tight', () => {
  const budget = new LogBudget({ ...DEFAULT_TUNABLES, logBytesMax: 2000 })
  for (let range = 0; range < 3; range++) expect(budget.cutIndex(raftWith(2), 2)).toBeUndefined()
  expect(budget.isTight).toBe(false)
  const lagging = [raftWith(1), raftWith(1)]
  for (const raft of lagging) raft.leader = { pinnedIndex: 1 } as Raft['leader']
  for (const raft of lagging) budget.cutIndex(raft, 2)
  expect(budget.isTight).toBe(true)
  budget.forget(lagging[0]!)
  expect(budget.isTight).toBe(false)
})
