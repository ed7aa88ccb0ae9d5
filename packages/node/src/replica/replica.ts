import {
  Condvar,
  describe,
  type Descriptor,
  type LogEntry,
  homeIdOf,
  type IdleMember,
  isDataCommand,
  isFullReap,
  type Leader,
  type LeaderPreference,
  LEVEL_2,
  LoadSummary,
  memberAt,
  type Membership,
  NO_REPLICA_ID,
  Raft,
  RaftLog,
  type RaftMessage,
  type RangeContents,
  type RangeState,
  Rate,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { probationMs } from '../context/probation.js'
import { type Applied, applyEntry } from './applier.js'
import type { IdleLeader } from './idle-heartbeats.js'
import type { RaftStorage } from './raft-storage.js'
import { type ReplicaView, Primary } from './primary.js'
import type { RaftDriver } from './raft-driver.js'
import { RangeClock } from './range-clock.js'

export interface ReplicaEvents {
  becamePrimary(primary: Primary): void
  /** Called in the tick in which an entry with more than data commands was applied and saved. */
  metadataChanged(applied: Applied, before: Membership): void
  /** Returns false if the snapshot must wait its turn. */
  startSnapshot(replicaId: number): boolean
}

/** Applying more than this in one go would keep heartbeats waiting. */
const APPLY_BYTES_MAX = 1024 * 1024

/** One peer's replica of one range. It steps Raft, handles each `Ready`, and applies committed entries. */
export class Replica implements ReplicaView, IdleLeader {
  readonly id: string
  readonly raft: Raft
  readonly load: LoadSummary
  readonly writes: Rate
  readonly changed: Condvar
  /** Set from when this replica has applied an entry of its own term until it loses the lead. */
  primary: Primary | undefined
  /** Other ranges are known to own all its keys, though nothing proves that this one has ended. */
  superseded = false
  /** The peers of replica ids that have sent messages and are not yet in this replica's membership. */
  private readonly senders = new Map<number, string>()
  /** The next entry waits for rows that it must scan. Once they are read, this holds the step that applies it. */
  private prefetch: 'none' | 'waiting' | (() => Applied) = 'none'
  /**
   * Timer state for work off the commit path: appends to followers that the quorum does not need, and a follower's
   * applies.
   */
  private deferredWork: 'idle' | 'scheduled' | 'due' = 'idle'
  /** Leadership transfers to this replica that have not made it primary, and when it may want the next. */
  private transfers = { failed: 0, nextMs: -Infinity }
  private unsyncedHardStates = 0
  /** Counts on from the last tick that was applied. */
  private clock: RangeClock

  private isClosed = false

  constructor(
    private readonly context: PeerContext,
    readonly storage: RaftStorage,
    readonly range: RangeContents,
    entries: readonly LogEntry[],
    private readonly driver: RaftDriver,
    private readonly events: ReplicaEvents,
  ) {
    const { clock, random } = context.ports
    const { replicaId, hardState, base } = storage.record
    const { id, applied, membership } = range.state
    const log = new RaftLog(base, entries, { index: applied, membership })
    this.id = id
    const { tunables, rpc } = context
    this.raft = new Raft(replicaId, hardState, log, applied, tunables, random, this.leaderPreference(), rpc.roundTrips)
    this.load = new LoadSummary(clock, random, tunables)
    this.writes = new Rate(clock, tunables.loadWindowMs)
    this.changed = new Condvar(clock)
    this.clock = new RangeClock(clock, range.state)
  }

  get state(): RangeState {
    return this.range.state
  }

  get replicaId(): number {
    return this.raft.replicaId
  }

  get isHome(): boolean {
    return this.storage.record.replicaId === homeIdOf(this.state.membership)
  }

  /** Whether it has heard no leader for so long that its bounds may be far out of date. */
  get isolated(): boolean {
    return this.raft.leaderlessTicks > 3 * this.context.tunables.electionTicks
  }

  /** Whether it may still belong to a living range. */
  get current(): boolean {
    return !this.superseded && !this.isClosed
  }

  get fenced(): boolean {
    return this.storage.record.fencedBy !== undefined
  }

  describe(): Descriptor {
    const { membership } = this.state
    const members = membership.members.map((member) => ({
      ...member,
      ...this.context.rpc.addressBook.get(member.peer),
    }))
    const primary = this.peerAt(this.raft.leaderId) ?? ''
    return { ...describe(this.state, primary, this.raft.term), membership: { ...membership, members } }
  }

  nowMs(): number {
    return (this.primary?.clock ?? this.clock).nowMs()
  }

  peerAt(replicaId: number): string | undefined {
    return memberAt(this.raft.log.latest.membership, replicaId)?.peer ?? this.senders.get(replicaId)
  }

  start(campaigns = this.leaderPreference() === 'wants'): void {
    if (campaigns || this.state.membership.members.length === 1) this.raft.campaign()
    this.wake()
  }

  /** `clockTicks` counts the peer's ticks. Most of an idle replica's change nothing but its timers. */
  tick(clockTicks: number): void {
    if (this.isClosed) return
    const { raft } = this
    const { leader } = raft
    const accepted = leader?.acceptsProposals
    const isBeat = leader !== undefined && clockTicks % this.context.tunables.heartbeatTicks === 0
    const isIdleBeat = isBeat && this.context.cluster.level >= LEVEL_2 && leader.isIdle
    raft.tick(this.unsyncedHardStates > 0, clockTicks, isIdleBeat)
    if (isIdleBeat) this.sendIdleHeartbeats(leader)
    const hasChanged = raft.hasMessages || accepted !== raft.leader?.acceptsProposals
    if (hasChanged || (isBeat && !isIdleBeat) || this.changed.hasWaiters) this.handleReady()
  }

  /** Gives whether an idle heartbeat's claim about this replica holds. */
  onIdleHeartbeat(claim: IdleMember): boolean {
    this.raft.leaderPreference = this.leaderPreference()
    return !this.isClosed && this.raft.onIdleHeartbeat(claim)
  }

  answered({ term, replicaId }: IdleMember, holds: boolean): void {
    if (this.isClosed || term !== this.raft.term) return
    this.raft.leader?.onIdleHeartbeatReply(replicaId, holds)
    if (!holds) this.wake()
  }

  /** For a peer that has refused a dial, so that its process is gone. */
  forgetLeaderOn(peer: string): void {
    if (this.isClosed || this.raft.leader || this.peerAt(this.raft.leaderId) !== peer) return
    this.raft.forgetLeader()
    this.wake()
  }

  step(message: RaftMessage, sender: string): void {
    if (this.isClosed) return
    if (this.peerAt(message.from) === undefined) this.senders.set(message.from, sender)
    this.raft.leaderPreference = this.leaderPreference()
    this.raft.step(message)
    if (message.type === 'timeoutNow') this.noteTransfer()
    this.wake()
  }

  wake(): void {
    this.driver.schedule(this)
  }

  hurry(): void {
    this.deferredWork = 'due'
    this.wake()
  }

  /** Brings its table up to date with what it has applied. */
  settle(): void {
    this.context.store.settle(this.saveCounters)
  }

  close(): void {
    this.settle()
    this.isClosed = true
    this.driver.logBudget.forget(this.raft)
    this.primary?.end()
    this.primary = undefined
    this.changed.notifyAll()
  }

  private sendIdleHeartbeats({ progress }: Leader): void {
    const { term, log } = this.raft
    for (const { replicaId, peer } of log.latest.membership.members) {
      const member = replicaId === this.replicaId ? undefined : progress.get(replicaId)
      if (!member) continue
      const claim = { range: this.id, replicaId, term, index: log.lastIndex, leaderPreference: member.leaderPreference }
      this.driver.idleHeartbeats.add(peer, claim, this)
    }
  }

  private leaderPreference(): LeaderPreference {
    const { self, ports } = this.context
    if (self.intent !== 'staying') return 'declines'
    if (self.onProbation) return 'avoids'
    return this.isHome && ports.clock.now() >= this.transfers.nextMs ? 'wants' : 'accepts'
  }

  /** A transfer stops writes, and one to a slow disk or over a slow link can fail every time. */
  private noteTransfer(): void {
    const { ports, tunables } = this.context
    const { failed, nextMs } = this.transfers
    const nowMs = ports.clock.now()
    if (nowMs >= nextMs) this.transfers = { failed: failed + 1, nextMs: nowMs + probationMs(tunables, failed + 1) }
  }

  handleReady(): void {
    if (this.isClosed) return
    const { raft } = this
    if (this.primary && this.primary.leader !== raft.leader) {
      this.context.ports.log.info({ range: this.id, term: raft.term }, 'no longer primary')
      this.primary.end()
      this.primary = undefined
    }
    const due = this.deferredWork === 'due'
    if (due) this.deferredWork = 'idle'
    this.saveAndSend(this.primary?.flushProposals() || due)
    if (raft.leader || due || this.state.splitting) this.applyCommitted()
    else if (this.state.applied < raft.commitIndex) this.deferWork()
    if (this.isClosed) return
    this.compactLog()
    if (raft.leaderId !== NO_REPLICA_ID) this.superseded = false
    if (raft.leader) this.runLeaderDuties()
    this.changed.notifyAll()
  }

  private saveAndSend(toAll: boolean): void {
    const { hardState, log, send, sendWhenSynced, deferred } = this.raft.ready(toAll)
    if (deferred) this.deferWork()
    if (hardState) {
      this.storage.saveHardState(hardState)
      this.unsyncedHardStates++
      this.storage.whenSynced(this.driver, () => this.unsyncedHardStates--)
    }
    if (log) this.storage.saveEntries(log)
    for (const message of send) this.send(message)
    if (sendWhenSynced.length === 0) return
    this.storage.whenSynced(this.driver, () => sendWhenSynced.forEach((each) => this.sendSynced(each)))
  }

  /** A follower whose rows are far behind its log holds its acknowledgements, which slows its leader and bounds its memory. */
  private sendSynced(message: RaftMessage): void {
    const { store, tasks } = this.context
    if (message.type !== 'appendReply' || message.to === this.replicaId || !store.isBacklogged) this.send(message)
    else store.whenSynced(() => tasks.guard(() => this.send(message)))
  }

  private deferWork(): void {
    if (this.deferredWork !== 'idle') return
    this.deferredWork = 'scheduled'
    this.driver.defer(this)
  }

  private send(message: RaftMessage): void {
    const peer = this.peerAt(message.to)
    if (message.to === this.replicaId) this.step(message, this.context.self.peer)
    else if (peer !== undefined)
      this.driver.send(peer, { range: this.id, message, inheritedAt: this.inheritedAt(message) })
  }

  /** Set for a member that may have yet to apply the split which made this range. See unborn.ts. */
  private inheritedAt({ type, to }: RaftMessage): number | undefined {
    if (to >= (this.state.inheritedIds ?? 0)) return undefined
    const mayBeUnborn = type === 'preVote' || type === 'vote' || this.raft.leader?.progress.get(to)?.matchIndex === 0
    return mayBeUnborn ? memberAt(this.raft.log.latest.membership, to)?.incarnation : undefined
  }

  private applyCommitted(): void {
    const { raft, range, state } = this
    const start = state.applied
    let [saved, written] = [start, 0]
    while (state.applied < raft.commitIndex && this.prefetch !== 'waiting' && !this.isClosed) {
      if (raft.log.bytesBetween(start, state.applied) > APPLY_BYTES_MAX) {
        this.hurry()
        break
      }
      const { membership } = state
      const { changes } = range.rows
      const applied =
        this.prefetch === 'none' ? applyEntry(range, raft.log.entryAt(state.applied + 1)) : this.prefetch()
      if (applied instanceof Promise) {
        this.awaitPrefetch(applied)
        break
      }
      this.prefetch = 'none'
      if (applied.commands[0]?.type === 'tick') this.clock = new RangeClock(this.context.ports.clock, state)
      // A second's worth of deletes in one write to LevelDB would hold up clients, on every replica at once.
      if (applied.commands.some(isFullReap)) this.context.store.hurry()
      this.primary?.applied(state.applied, applied.results)
      if (state.membership === membership && applied.commands.every(isDataCommand)) {
        written += range.rows.changes - changes
        continue
      }
      this.settle()
      range.save()
      saved = state.applied
      this.events.metadataChanged(applied, membership)
    }
    if (state.applied > saved) this.context.store.defer(this.saveCounters)
    if (written > 0) this.writes.add(written)
  }

  private readonly saveCounters = (): void => this.range.saveCounters()

  private awaitPrefetch(read: Promise<() => Applied>): void {
    this.prefetch = 'waiting'
    read.then(
      (step) => {
        this.prefetch = step
        this.hurry()
      },
      (error: unknown) => this.context.tasks.fail(error),
    )
  }

  private compactLog(): void {
    const { log } = this.raft
    const index = this.driver.logBudget.cutIndex(this.raft, this.state.applied)
    if (index === undefined) return
    log.cutThrough(index)
    this.storage.cut(log.base)
  }

  private runLeaderDuties(): void {
    const { leader, term } = this.raft
    if (!leader) return
    const { applied, membership } = this.state
    leader.startSnapshots(applied, membership.nextReplicaId, (replicaId) => this.events.startSnapshot(replicaId))
    if (!this.primary && this.state.applied >= leader.firstIndex) {
      this.context.ports.log.info({ range: this.id, term, home: this.isHome }, 'became primary')
      this.transfers = { failed: 0, nextMs: -Infinity }
      this.primary = new Primary(this, leader, this.clock, this.context, () => this.wake())
      this.events.becamePrimary(this.primary)
    }
    this.primary?.resolveReads()
  }
}
