/**
 * Linearizable reads on a follower, with no clock.
 *
 * 1. After a read has arrived, the follower asks its primary for a position. Reads that arrive meanwhile share the next request.
 * 2. The primary confirms its lead with a majority, as for a read of its own, and answers with what it has applied.
 * 3. The follower applies that far. The dispatcher then checks the bounds again, and waits for prepared writes.
 *
 * Invariant: the position is at or past every write that was acknowledged before the read arrived.
 */
import { ignoreExpected, invariant, type LogPosition, READ_INDEX, RangewaveError } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Replica } from '../replica/replica.js'
import type { Primary, ReplicaView } from '../replica/primary.js'

interface Rounds {
  /** Never rejects. */
  last: Promise<unknown>
  /** The round that has yet to send its request. */
  next: Promise<void> | undefined
}

const roundsOf = new WeakMap<Replica, Rounds>()

/** The primary's side. */
export async function answerReadIndex(primary: Primary, { replicaId }: { replicaId: number }): Promise<LogPosition> {
  await primary.readIndex()
  const { replica, leader, state } = primary
  const [index, term] = [state.applied, replica.raft.log.termAt(state.applied)]
  invariant(term !== undefined, 'the log knows the term of the last entry applied')
  if ((leader.progress.get(replicaId)?.nextIndex ?? Infinity) <= index) replica.hurry()
  return { index, term }
}

/** Once it resolves, the follower's state holds every write that was acknowledged before the call. */
export function followerReadIndex(context: PeerContext, replica: Replica): Promise<void> {
  const rounds = roundsOf.get(replica) ?? { last: Promise.resolve(), next: undefined }
  roundsOf.set(replica, rounds)
  if (rounds.next) return rounds.next
  const round = rounds.last.then(() => {
    rounds.next = undefined
    return catchUp(context, replica, replica.peerAt(replica.raft.leaderId))
  })
  rounds.last = round.catch(ignoreExpected)
  return (rounds.next = round)
}

async function catchUp(context: PeerContext, replica: ReplicaView, primary: string | undefined): Promise<void> {
  const { rpc, tunables, ports } = context
  const { raft, range, id } = replica
  const lagging = (): RangewaveError =>
    new RangewaveError('UNAVAILABLE', `this replica of range ${id} is not up to date`)
  if (primary === undefined) throw lagging()
  const query = { replicaId: raft.replicaId }
  const position = await rpc
    .call(primary, READ_INDEX, query, tunables.holdMs, { range: id, visited: [] })
    .catch(ignoreExpected)
  let isHurried = false
  const hasApplied = (): boolean => {
    if (!position || range.state.applied >= position.index) return true
    if (!isHurried && (isHurried = raft.learnCommitted(position))) replica.hurry()
    return false
  }
  if (!position || !(await replica.changed.until(hasApplied, tunables.holdMs))) throw lagging()
  ports.log.debug({ range: id }, 'a follower caught up for a read')
}
