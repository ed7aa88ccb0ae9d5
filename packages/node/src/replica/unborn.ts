/**
 * Stands in for the replicas that a split has given this peer, until the peer applies that split or gets a snapshot. A peer
 * that lags, or has skipped the split by a snapshot, must still vote, or one more failure would stop the new range.
 *
 * Invariant: an unborn replica is a Raft member with an empty log. Its vote is synced before it is sent, and the replica
 * that is born takes it over.
 */
import { type HardState, NO_REPLICA_ID, type OutgoingMessage, type RaftMessage, schema } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { KEYS } from '../store/layout.js'
import { StoredHardState } from '../store/replica-record.js'
import type { RaftDriver } from './raft-driver.js'

const UnbornVote = schema.message('UnbornVote', { replicaId: [1, schema.uint32], hardState: [2, StoredHardState] })

const NO_VOTE: HardState = { term: 0, votedFor: NO_REPLICA_ID }
const WAITING_MAX = 4096

interface Waiting {
  sinceMs: number
  /** The leader's last probe, which would otherwise come again only after a heartbeat or two. */
  probe?: { message: RaftMessage; sender: string }
}

export class UnbornReplicas {
  private readonly waiting = new Map<string, Waiting>()
  /** By range id. Like any member, it grants no pre-vote until the candidate that it has voted for has had time to win. */
  private readonly settled = new Map<string, { untilMs: number }>()

  constructor(
    private readonly context: PeerContext,
    private readonly driver: RaftDriver,
  ) {}

  /** With `isNear`, a replica here has marked the split, and is following its leader toward it. */
  step(range: string, message: RaftMessage, sender: string, isNear: boolean): void {
    const { store, ports, tunables } = this.context
    const { from, to, term } = message
    const vote = this.voteOf(range, to)
    const reply = (answer: OutgoingMessage, inTerm = Math.max(term, vote.term)): void =>
      this.driver.send(sender, { range, message: { ...answer, from: to, term: inTerm } })

    if (message.type === 'preVote') {
      const isSettled = ports.clock.now() < (this.settled.get(range)?.untilMs ?? -Infinity)
      const granted = term > vote.term && !isSettled
      reply({ type: 'preVoteReply', to: from, granted }, granted ? term : vote.term)
    } else if (message.type === 'vote') {
      const granted = term > vote.term || (term === vote.term && vote.votedFor === from)
      const hardState = { term, votedFor: from }
      if (granted) store.put(KEYS.unbornVotes + range, UnbornVote.encode({ replicaId: to, hardState }))
      if (granted) ports.log.debug({ range, term }, 'voted before the split was applied')
      const settled = { untilMs: Infinity }
      if (this.settled.size >= WAITING_MAX) this.settled.clear()
      if (granted) this.settled.set(range, settled)
      store.whenSynced(() => {
        settled.untilMs = ports.clock.now() + (tunables.electionTicks - 1) * tunables.tickMs
        reply({ type: 'voteReply', to: from, granted })
      })
    } else if (message.type === 'append' || message.type === 'heartbeat') {
      if (term >= vote.term) this.settled.delete(range)
      if (this.isOverdue(range, message, sender) && !isNear) reply({ type: 'missing', to: from, unborn: true })
    }
  }

  /** Called in the tick in which a replica is created. Gives its hard state, and the probe that it should answer. */
  handOver(range: string, replicaId: number, fresh: HardState): { hardState: HardState; probe: Waiting['probe'] } {
    const vote = this.voteOf(range, replicaId)
    const { probe } = this.waiting.get(range) ?? {}
    this.waiting.delete(range)
    this.settled.delete(range)
    if (vote !== NO_VOTE) this.context.store.delete(KEYS.unbornVotes + range)
    return {
      hardState: vote.term >= fresh.term ? vote : fresh,
      probe: probe?.message.to === replicaId ? probe : undefined,
    }
  }

  private voteOf(range: string, replicaId: number): HardState {
    const stored = this.context.store.read(KEYS.unbornVotes + range, UnbornVote)
    return stored?.replicaId === replicaId ? stored.hardState : NO_VOTE
  }

  /** The split is most likely on its way, so a snapshot is asked for only after an election timeout. */
  private isOverdue(range: string, message: RaftMessage, sender: string): boolean {
    const { ports, tunables } = this.context
    if (this.waiting.size >= WAITING_MAX) this.waiting.clear()
    const waiting = this.waiting.get(range) ?? { sinceMs: ports.clock.now() }
    this.waiting.set(range, waiting)
    if (message.type === 'append') waiting.probe = { message, sender }
    return ports.clock.now() - waiting.sinceMs >= tunables.electionTicks * tunables.tickMs
  }
}
