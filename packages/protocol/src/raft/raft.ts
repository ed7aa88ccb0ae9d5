import { invariant } from '../base/errors.js'
import type { Random } from '../base/ports.js'
import type { Tunables } from '../base/tunables.js'
import { Leader, type LeaderHost } from './leader.js'
import type { LogChange, LogPosition, RaftLog } from './log.js'
import { majorityOf, memberAt, NO_SEAT, votersOf } from './membership.js'
import type { Appetite, Draft, MessageOf, RaftMessage } from './messages.js'

export interface Ballot {
  term: number
  votedFor: number
}

/** What the host must do, in this order. */
export interface Ready {
  ballot: Ballot | undefined
  log: LogChange | undefined
  send: RaftMessage[]
  /** Held until this and all earlier state is synced. A node's own vote and own append come back to it this way. */
  sendWhenSynced: RaftMessage[]
  /** A leader has held something back from the members that a majority does not need. `ready(true)` sends it. */
  heldBack: boolean
}

/** These promise that something is on disk. */
const PROMISES = new Set<RaftMessage['type']>(['vote', 'voteReply', 'appendReply'])

/**
 * One member of a Raft group (Ongaro, "Consensus: Bridging Theory and Practice"), with pre-vote and check-quorum.
 * It reads no clock and does no I/O: ticks and messages go in, and a `Ready` comes out.
 */
export class Raft implements LeaderHost {
  role: 'follower' | 'preCandidate' | 'candidate' | 'leader' = 'follower'
  term: number
  private votedFor: number
  leaderSeat = NO_SEAT
  /** Set exactly while `role` is `leader`. */
  leader: Leader | undefined
  appetite: Appetite = 'accepts'
  /** Ticks since a leader was last heard. */
  leaderlessTicks = 0
  private leaderFloor = 0
  private timeoutTicks = 0
  private votes = new Set<number>()
  private savedBallot: Ballot
  private outbox: RaftMessage[] = []

  constructor(
    readonly seat: number,
    ballot: Ballot,
    readonly log: RaftLog,
    public commitIndex: number,
    readonly tunables: Tunables,
    private readonly random: Random,
  ) {
    this.term = ballot.term
    this.votedFor = ballot.votedFor
    this.savedBallot = ballot
    this.resetTimeout(tunables.electionTicks)
  }

  /** As far as this member knows, no other needs the log up to here. */
  get floor(): number {
    return this.leader?.floor ?? this.leaderFloor
  }

  tick(): void {
    if (this.leader) {
      if (!this.leader.tick()) this.follow(this.term, NO_SEAT)
      return
    }
    this.leaderlessTicks++
    if (--this.timeoutTicks <= 0) this.campaign()
  }

  /** Asks for pre-votes, which disturbs no leader that is doing its job. */
  campaign(): void {
    this.leaderSeat = NO_SEAT
    if (!this.isVoter) {
      for (const { seat } of votersOf(this.log.latest.membership)) this.send({ type: 'probe', to: seat })
      return this.resetTimeout(this.tunables.electionTicks)
    }
    this.role = 'preCandidate'
    this.votes = new Set()
    this.resetTimeout(this.tunables.heartbeatTicks)
    for (const to of this.otherVoters()) this.send({ type: 'preVote', to, ...this.lastLog() }, this.term + 1)
    if (this.count(this.seat)) this.stand(false)
  }

  step(message: RaftMessage): void {
    if (message.type === 'probe') return
    if (message.type === 'preVote') return this.onPreVote(message)
    if (message.type === 'preVoteReply' && message.granted) {
      if (this.role === 'preCandidate' && message.term === this.term + 1 && this.count(message.from)) this.stand(false)
      return
    }
    if (message.term > this.term) {
      if (message.type === 'vote' && !message.invited && this.hasLiveLeader) return
      this.follow(message.term, NO_SEAT)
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
        if (this.role === 'candidate' && message.granted && this.count(message.from)) this.lead()
        return
      case 'append':
        return this.onAppend(message)
      case 'heartbeat':
        return this.onHeartbeat(message)
      case 'timeoutNow':
        if (this.isVoter && !this.leader && this.appetite !== 'declines') this.stand(true)
        return
      case 'preVoteReply':
        return
      default:
        return this.leader?.step(message)
    }
  }

  /**
   * Says whether a leader's snapshot must replace this copy, and gives the ballot to carry over if so.
   * A log that reaches the snapshot is kept, since what follows there may have been acknowledged.
   */
  judgeSnapshot(leaderTerm: number, snapshot: LogPosition): 'deposed' | 'needless' | Ballot {
    if (leaderTerm < this.term) return 'deposed'
    if (snapshot.index <= this.commitIndex || this.log.termAt(snapshot.index) === snapshot.term) return 'needless'
    return { term: leaderTerm, votedFor: leaderTerm === this.term ? this.votedFor : NO_SEAT }
  }

  ready(toAll: boolean): Ready {
    const heldBack = this.leader?.flush(toAll) ?? false
    const log = this.log.takeChange()
    if (log && this.leader) this.acceptAppend(this.seat, this.log.lastIndex)
    const ready: Ready = { ballot: undefined, log, send: [], sendWhenSynced: [], heldBack }
    if (this.term !== this.savedBallot.term || this.votedFor !== this.savedBallot.votedFor) {
      ready.ballot = this.savedBallot = { term: this.term, votedFor: this.votedFor }
    }
    for (const message of this.outbox) (PROMISES.has(message.type) ? ready.sendWhenSynced : ready.send).push(message)
    this.outbox = []
    return ready
  }

  send(draft: Draft, term = this.term): void {
    this.outbox.push(Object.assign(draft, { from: this.seat, term }))
  }

  private onPreVote(message: MessageOf<'preVote'>): void {
    const granted = message.term > this.term && !this.hasLiveLeader && this.isUpToDate(message)
    this.send({ type: 'preVoteReply', to: message.from, granted }, granted ? message.term : this.term)
  }

  private onVote(message: MessageOf<'vote'>): void {
    const granted = (this.votedFor === NO_SEAT || this.votedFor === message.from) && this.isUpToDate(message)
    if (granted) {
      this.votedFor = message.from
      this.follow(this.term, this.leaderSeat)
    }
    this.send({ type: 'voteReply', to: message.from, granted })
  }

  private onAppend({ from, prevLogIndex, prevLogTerm, entries, leaderCommit }: MessageOf<'append'>): void {
    this.hear(from)
    const { log } = this
    if (prevLogIndex >= this.commitIndex && log.termAt(prevLogIndex) !== prevLogTerm) {
      // Whatever lies past the commit index may conflict, so a mismatch falls back that far in one step.
      return this.refuseAppend(from, prevLogIndex, prevLogIndex > log.lastIndex ? log.lastIndex : this.commitIndex)
    }
    let index = prevLogIndex
    for (const entry of entries) {
      if (++index <= log.base.index || log.termAt(index) === entry.term) continue
      invariant(index > this.commitIndex, 'a committed entry is never replaced')
      if (index <= log.lastIndex) log.dropFrom(index)
      log.append(entry)
    }
    this.commitIndex = Math.max(this.commitIndex, Math.min(leaderCommit, index))
    this.acceptAppend(from, Math.max(index, this.commitIndex))
  }

  private onHeartbeat({ from, leaderCommit, floor, round }: MessageOf<'heartbeat'>): void {
    this.hear(from)
    invariant(leaderCommit <= this.log.lastIndex, 'a copy keeps the entries that it acknowledged')
    this.commitIndex = Math.max(this.commitIndex, leaderCommit)
    this.leaderFloor = floor
    this.send({ type: 'heartbeatReply', to: from, round, appetite: this.appetite })
  }

  private acceptAppend(to: number, index: number): void {
    this.send({ type: 'appendReply', to, success: true, index, hint: 0 })
  }

  private refuseAppend(to: number, index: number, hint: number): void {
    this.send({ type: 'appendReply', to, success: false, index, hint })
  }

  private hear(leaderSeat: number): void {
    invariant(!this.leader, 'a term has one leader')
    this.follow(this.term, leaderSeat)
    this.leaderlessTicks = 0
  }

  private follow(term: number, leaderSeat: number): void {
    if (term > this.term) this.votedFor = NO_SEAT
    this.term = term
    this.role = 'follower'
    this.leader = undefined
    this.leaderSeat = leaderSeat
    this.resetTimeout(this.tunables.electionTicks)
  }

  private stand(invited: boolean): void {
    this.term++
    this.role = 'candidate'
    this.votedFor = this.seat
    this.leaderSeat = NO_SEAT
    this.votes = new Set()
    this.resetTimeout(Math.ceil(this.tunables.electionTicks / 3))
    for (const to of this.otherVoters()) this.send({ type: 'vote', to, invited, ...this.lastLog() })
    this.send({ type: 'voteReply', to: this.seat, granted: true })
  }

  private lead(): void {
    this.role = 'leader'
    this.leaderSeat = this.seat
    this.leaderlessTicks = 0
    this.leader = new Leader(this)
  }

  /** Counts a vote, and returns whether a majority has voted. */
  private count(seat: number): boolean {
    this.votes.add(seat)
    const voters = votersOf(this.log.latest.membership)
    return voters.filter((voter) => this.votes.has(voter.seat)).length >= majorityOf(voters.length)
  }

  private resetTimeout(ticks: number): void {
    this.timeoutTicks = ticks + Math.floor(this.random() * (1 + this.tunables.electionTicks / 2))
  }

  private get isVoter(): boolean {
    return memberAt(this.log.latest.membership, this.seat)?.voter === true
  }

  private get hasLiveLeader(): boolean {
    return this.leaderSeat !== NO_SEAT && this.leaderlessTicks < this.tunables.electionTicks - 1
  }

  private isUpToDate({ lastLogIndex, lastLogTerm }: MessageOf<'preVote' | 'vote'>): boolean {
    const { lastIndex, lastTerm } = this.log
    return lastLogTerm > lastTerm || (lastLogTerm === lastTerm && lastLogIndex >= lastIndex)
  }

  private lastLog(): { lastLogIndex: number; lastLogTerm: number } {
    return { lastLogIndex: this.log.lastIndex, lastLogTerm: this.log.lastTerm }
  }

  private otherVoters(): number[] {
    return votersOf(this.log.latest.membership).flatMap(({ seat }) => (seat === this.seat ? [] : [seat]))
  }
}
