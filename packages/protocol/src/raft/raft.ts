/**
 * Raft, after Ongaro, "Consensus: Bridging Theory and Practice", with pre-vote, check-quorum and leadership transfer.
 *
 * 1. A follower that hears no leader for an election timeout asks for pre-votes, and with a majority of them for votes.
 * 2. The winner appends an empty entry, and replicates its log (leader.ts).
 * 3. An entry of the leader's term is committed once a majority of voters has synced it.
 *
 * Invariant: a term has at most one leader, and that leader's log holds every committed entry. It rests on no vote and
 * no acknowledgement leaving before the state behind it is on disk (`Ready.sendWhenSynced`).
 */
import { invariant } from '../base/errors.js'
import type { Random } from '../base/ports.js'
import type { Tunables } from '../base/tunables.js'
import { type Distances, Leader, type LeaderHost, NO_DISTANCES } from './leader.js'
import type { LogChange, LogPosition, RaftLog } from './log.js'
import { majorityOf, memberAt, NO_REPLICA_ID, votersOf } from './membership.js'
import type { IdleMember, LeaderPreference, OutgoingMessage, MessageOf, RaftMessage } from './messages.js'

export interface HardState {
  term: number
  votedFor: number
}

/** What the host must do, in this order. */
export interface Ready {
  hardState: HardState | undefined
  log: LogChange | undefined
  send: RaftMessage[]
  /** Held until this and all earlier state is synced. A node's own vote and own append come back to it this way. */
  sendWhenSynced: RaftMessage[]
  /** A leader has deferred sends to the followers that a majority does not need. `ready(true)` sends them. */
  deferred: boolean
}

/** These messages tell their receiver that something is on disk. */
const SENT_AFTER_SYNC = new Set<RaftMessage['type']>(['vote', 'voteReply', 'appendReply'])

/** The random part of a timeout doubles with each election that fails, up to this many times. */
const DOUBLINGS_MAX = 3

/** Voters that campaign one after another do so this many to an election timeout, which follows the round trip. */
const STAGGERS_PER_ELECTION = 7

/** One member of a Raft group. It reads no clock and does no I/O: ticks and messages go in, and a `Ready` comes out. */
export class Raft implements LeaderHost {
  role: 'follower' | 'preCandidate' | 'candidate' | 'leader' = 'follower'
  term: number
  private votedFor: number
  leaderId = NO_REPLICA_ID
  /** Set exactly while `role` is `leader`. */
  leader: Leader | undefined
  /** Ticks since a leader was last heard. */
  leaderlessTicks = 0
  private leaderMinMatchIndex = 0
  private timeoutTicks = 0
  /** Until this runs out, the candidate that this member voted for gets time to win. */
  private voteTicks = 0
  /** Terms that have begun since a leader was last heard. */
  private leaderlessTerms = 0
  private stoodBackInTerm = 0
  /** One that was refused since the leader was last heard. Its sender may have been the first to find the leader gone. */
  private refusedPreVote: MessageOf<'preVote'> | undefined
  private preVotes = new Set<number>()
  /** For this member in this term. They still count once it has begun to ask for pre-votes for the next. */
  private votes: Set<number> | undefined
  private savedHardState: HardState
  private outbox: RaftMessage[] = []

  constructor(
    readonly replicaId: number,
    hardState: HardState,
    readonly log: RaftLog,
    public commitIndex: number,
    readonly tunables: Tunables,
    private readonly random: Random,
    /** One that `avoids` the lead lets the others campaign first. */
    public leaderPreference: LeaderPreference = 'accepts',
    readonly distances: Distances = NO_DISTANCES,
  ) {
    this.term = hardState.term
    this.votedFor = hardState.votedFor
    this.savedHardState = hardState
    this.resetTimeout(tunables.electionTicks)
  }

  /** As far as this member knows, every member holds the log up to here. */
  get minMatchIndex(): number {
    return this.leader?.minMatchIndex ?? this.leaderMinMatchIndex
  }

  /** While `savingHardState`, an election is waiting for this member's own disk, and its timers stand still. */
  tick(savingHardState = false, clockTicks?: number, isIdleBeat = false): void {
    if (this.leader) {
      if (!this.leader.tick(clockTicks, isIdleBeat)) this.becomeFollower(this.term, NO_REPLICA_ID)
      return
    }
    this.leaderlessTicks++
    if (savingHardState) return
    this.voteTicks--
    if (--this.timeoutTicks <= 0) this.campaign()
  }

  get hasMessages(): boolean {
    return this.outbox.length > 0
  }

  /** Counts an idle heartbeat as word from the leader, and returns true, if all that it claims of this member holds. */
  onIdleHeartbeat({ replicaId, term, index, leaderPreference }: IdleMember): boolean {
    const follows =
      replicaId === this.replicaId && term === this.term && !this.leader && this.leaderId !== NO_REPLICA_ID
    const isTold = this.commitIndex >= index && this.leaderMinMatchIndex >= index
    if (!follows || !isTold || leaderPreference !== this.leaderPreference) return false
    this.onLeaderContact(this.leaderId)
    return true
  }

  /** For a leader whose process is known to be gone. The voters campaign one after another, so as not to split the vote. */
  forgetLeader(): void {
    const voters = votersOf(this.log.latest.membership).filter(({ replicaId }) => replicaId !== this.leaderId)
    const place = voters.findIndex(({ replicaId }) => replicaId === this.replicaId)
    this.leaderId = NO_REPLICA_ID
    if (place < 0) return
    if (this.refusedPreVote) this.onPreVote(this.refusedPreVote)
    const turn = place + (this.leaderPreference === 'avoids' ? voters.length - 1 / 2 : 0)
    const ticks = Math.ceil(turn * Math.ceil(this.tunables.electionTicks / STAGGERS_PER_ELECTION))
    if (ticks === 0) this.campaign()
    else this.timeoutTicks = Math.min(this.timeoutTicks, ticks)
  }

  /** For a follower that a primary has told of a committed entry. Returns whether its log has that entry. */
  learnCommitted({ index, term }: LogPosition): boolean {
    if (index > this.commitIndex && this.log.termAt(index) === term) this.commitIndex = index
    return index <= this.commitIndex
  }

  /** Asks for pre-votes, which does not disturb a working leader. */
  campaign(): void {
    this.leaderId = NO_REPLICA_ID
    if (!this.isVoter) {
      for (const { replicaId } of votersOf(this.log.latest.membership)) this.send({ type: 'probe', to: replicaId })
      return this.resetTimeout(this.tunables.electionTicks)
    }
    // On a slow link, a grant arrives after the next round has begun.
    if (this.role !== 'preCandidate') this.preVotes = new Set()
    this.role = 'preCandidate'
    this.resetTimeout(this.tunables.heartbeatTicks)
    for (const to of this.otherVoters()) this.send({ type: 'preVote', to, ...this.lastLog() }, this.term + 1)
    if (this.isMajority(this.preVotes.add(this.replicaId))) this.becomeCandidate(false)
  }

  /** A heartbeat's commit index is never above what its receiver has acknowledged. */
  provesEntriesLost(message: RaftMessage): boolean {
    return message.type === 'heartbeat' && message.term >= this.term && message.leaderCommit > this.log.lastIndex
  }

  step(message: RaftMessage): void {
    if (message.type === 'probe') return
    if (message.type === 'preVote') return this.onPreVote(message)
    if (message.type === 'preVoteReply' && message.granted) {
      const awaited = this.role === 'preCandidate' && message.term === this.term + 1
      if (awaited && this.isMajority(this.preVotes.add(message.from))) this.becomeCandidate(false)
      return
    }
    if (message.term > this.term) {
      if (message.type === 'vote' && !message.leaderTransfer && this.hasLiveLeader) return
      this.becomeFollower(message.term, NO_REPLICA_ID)
    }
    if (message.term < this.term) {
      // Tells a deposed leader of the newer term.
      if (message.type === 'append' || message.type === 'heartbeat') this.refuseAppend(message.from, 0, 0)
      return
    }
    switch (message.type) {
      case 'vote':
        return this.onVote(message)
      case 'voteReply':
        return this.onVoteReply(message)
      case 'append':
        return this.onAppend(message)
      case 'heartbeat':
        return this.onHeartbeat(message)
      case 'timeoutNow':
        if (this.isVoter && !this.leader && this.leaderPreference !== 'declines') this.becomeCandidate(true)
        return
      case 'preVoteReply':
        return
      default:
        return this.leader?.step(message)
    }
  }

  /**
   * Says whether a leader's snapshot must replace this replica, and if so gives the hard state to carry over. A log
   * that reaches the snapshot is kept, since the entries after it may have been acknowledged.
   */
  checkSnapshot(leaderTerm: number, snapshot: LogPosition): 'deposed' | 'needless' | HardState {
    if (leaderTerm < this.term) return 'deposed'
    if (snapshot.index <= this.commitIndex || this.log.termAt(snapshot.index) === snapshot.term) return 'needless'
    return { term: leaderTerm, votedFor: leaderTerm === this.term ? this.votedFor : NO_REPLICA_ID }
  }

  ready(toAll: boolean): Ready {
    const deferred = this.leader?.flush(toAll) ?? false
    const log = this.log.takeChange()
    if (log && this.leader) this.acceptAppend(this.replicaId, this.log.lastIndex)
    const ready: Ready = { hardState: undefined, log, send: [], sendWhenSynced: [], deferred }
    if (this.term !== this.savedHardState.term || this.votedFor !== this.savedHardState.votedFor) {
      ready.hardState = this.savedHardState = { term: this.term, votedFor: this.votedFor }
    }
    for (const message of this.outbox)
      (SENT_AFTER_SYNC.has(message.type) ? ready.sendWhenSynced : ready.send).push(message)
    this.outbox = []
    return ready
  }

  send(message: OutgoingMessage, term = this.term): void {
    this.outbox.push(Object.assign(message, { from: this.replicaId, term }))
  }

  private onPreVote(message: MessageOf<'preVote'>): void {
    const settled = this.hasLiveLeader || this.voteTicks > 0
    const granted = message.term > this.term && !settled && this.isUpToDate(message)
    // The sender hears no leader either, and cannot win. This member can, and need not wait out its timeout.
    const isBetter =
      !settled && !this.isUpToDate(message) && this.role !== 'candidate' && this.leaderId === NO_REPLICA_ID
    // With the leader gone and the sender behind, a group of three has no other that could.
    const isWilling = this.leaderPreference !== 'avoids' || this.otherVoters().length <= 2
    if (isBetter && isWilling) this.timeoutTicks = Math.min(this.timeoutTicks, 1)
    if (granted) this.standBackFor(message)
    this.refusedPreVote = this.hasLiveLeader ? message : undefined
    this.send({ type: 'preVoteReply', to: message.from, granted }, granted ? message.term : this.term)
  }

  /**
   * Where syncs and links are slow, even wide timeouts keep splitting the vote. So after two such terms a member lets the
   * first that asks campaign alone, or of two that ask at once, the better. It does so once a term, as that one may not win.
   */
  private standBackFor(message: MessageOf<'preVote'>): void {
    if (this.leaderlessTerms < 2 || this.stoodBackInTerm === this.term) return
    const isTie = message.lastLogIndex === this.log.lastIndex && message.lastLogTerm === this.log.lastTerm
    if (this.role === 'preCandidate' && isTie && this.replicaId < message.from) return
    this.stoodBackInTerm = this.term
    if (this.role === 'preCandidate') this.role = 'follower'
    this.timeoutTicks = this.tunables.electionTicks * 2 ** Math.min(this.leaderlessTerms, DOUBLINGS_MAX)
  }

  private onVote(message: MessageOf<'vote'>): void {
    const granted = (this.votedFor === NO_REPLICA_ID || this.votedFor === message.from) && this.isUpToDate(message)
    if (granted) {
      this.votedFor = message.from
      this.becomeFollower(this.term, this.leaderId)
      this.voteTicks = this.tunables.electionTicks - 1
    }
    this.send({ type: 'voteReply', to: message.from, granted })
  }

  private onVoteReply({ from, granted }: MessageOf<'voteReply'>): void {
    if (granted && this.votes && this.isMajority(this.votes.add(from))) this.becomeLeader()
  }

  private onAppend({ from, prevLogIndex, prevLogTerm, entries, leaderCommit }: MessageOf<'append'>): void {
    this.onLeaderContact(from)
    const { log } = this
    if (prevLogIndex >= this.commitIndex && log.termAt(prevLogIndex) !== prevLogTerm) {
      // Whatever lies past the commit index may conflict, so a mismatch falls back that far in one step.
      return this.refuseAppend(from, prevLogIndex, prevLogIndex > log.lastIndex ? log.lastIndex : this.commitIndex)
    }
    let index = prevLogIndex
    for (const entry of entries) {
      if (++index <= log.base.index || log.termAt(index) === entry.term) continue
      invariant(index > this.commitIndex, 'a committed entry is never replaced')
      if (index <= log.lastIndex) log.truncateFrom(index)
      log.append(entry)
    }
    this.commitIndex = Math.max(this.commitIndex, Math.min(leaderCommit, index))
    this.acceptAppend(from, Math.max(index, this.commitIndex))
  }

  private onHeartbeat({ from, leaderCommit, minMatchIndex, round }: MessageOf<'heartbeat'>): void {
    this.onLeaderContact(from)
    invariant(leaderCommit <= this.log.lastIndex, 'a replica keeps the entries that it acknowledged')
    this.commitIndex = Math.max(this.commitIndex, leaderCommit)
    this.leaderMinMatchIndex = minMatchIndex
    this.send({ type: 'heartbeatReply', to: from, round, leaderPreference: this.leaderPreference })
  }

  private acceptAppend(to: number, index: number): void {
    this.send({ type: 'appendReply', to, success: true, index, hint: 0 })
  }

  private refuseAppend(to: number, index: number, hint: number): void {
    this.send({ type: 'appendReply', to, success: false, index, hint })
  }

  private onLeaderContact(leaderId: number): void {
    invariant(!this.leader, 'a term has one leader')
    this.leaderlessTerms = 0
    this.refusedPreVote = undefined
    this.becomeFollower(this.term, leaderId)
    this.leaderlessTicks = 0
  }

  private becomeFollower(term: number, leaderId: number): void {
    if (term > this.term) {
      this.votedFor = NO_REPLICA_ID
      this.leaderlessTerms++
    }
    this.term = term
    this.votes = undefined
    this.voteTicks = 0
    this.role = 'follower'
    this.leader = undefined
    this.leaderId = leaderId
    this.resetTimeout(this.tunables.electionTicks)
  }

  private becomeCandidate(leaderTransfer: boolean): void {
    this.term++
    this.leaderlessTerms++
    this.role = 'candidate'
    this.votedFor = this.replicaId
    this.leaderId = NO_REPLICA_ID
    this.votes = new Set()
    this.resetTimeout(Math.ceil(this.tunables.electionTicks / 3))
    for (const to of this.otherVoters()) this.send({ type: 'vote', to, leaderTransfer, ...this.lastLog() })
    this.send({ type: 'voteReply', to: this.replicaId, granted: true })
  }

  private becomeLeader(): void {
    this.role = 'leader'
    this.leaderId = this.replicaId
    this.leaderlessTicks = this.leaderlessTerms = 0
    this.votes = undefined
    this.leader = new Leader(this)
  }

  private isMajority(votes: ReadonlySet<number>): boolean {
    const voters = votersOf(this.log.latest.membership)
    return voters.filter((voter) => votes.has(voter.replicaId)).length >= majorityOf(voters.length)
  }

  /** The random part must be long beside a round trip and a sync, or candidates would keep splitting the vote. */
  private resetTimeout(ticks: number): void {
    const { electionTicks } = this.tunables
    const doublings = Math.min(Math.max(0, this.leaderlessTerms - 1), DOUBLINGS_MAX)
    const headStart = this.leaderPreference === 'avoids' ? electionTicks : 0
    this.timeoutTicks = ticks + headStart + Math.floor(this.random() * (1 + electionTicks / 2) * 2 ** doublings)
  }

  private get isVoter(): boolean {
    return memberAt(this.log.latest.membership, this.replicaId)?.voter === true
  }

  private get hasLiveLeader(): boolean {
    return this.leaderId !== NO_REPLICA_ID && this.leaderlessTicks < this.tunables.electionTicks - 1
  }

  private isUpToDate({ lastLogIndex, lastLogTerm }: MessageOf<'preVote' | 'vote'>): boolean {
    const { lastIndex, lastTerm } = this.log
    return lastLogTerm > lastTerm || (lastLogTerm === lastTerm && lastLogIndex >= lastIndex)
  }

  private lastLog(): { lastLogIndex: number; lastLogTerm: number } {
    return { lastLogIndex: this.log.lastIndex, lastLogTerm: this.log.lastTerm }
  }

  private otherVoters(): number[] {
    return votersOf(this.log.latest.membership).flatMap(({ replicaId }) =>
      replicaId === this.replicaId ? [] : [replicaId],
    )
  }
}
