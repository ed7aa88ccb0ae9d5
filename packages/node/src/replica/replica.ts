import {
  Condvar,
  describe,
  type Descriptor,
  type LogEntry,
  HOME_REPLICA_ID,
  isDataCommand,
  type LeaderPreference,
  LoadSummary,
  memberAt,
  type Membership,
  NO_REPLICA_ID,
  Raft,
  RaftLog,
  type RaftMessage,
  type RangeContents,
  type RangeState,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { probationMs } from '../context/probation.js'
import { type Applied, applyEntry } from './applier.js'
import type { RaftStorage } from './raft-storage.js'
import { type ReplicaView, Primary } from './primary.js'
import { sendRaft } from './raft-send.js'

export interface ReplicaEvents {
  becamePrimary(primary: Primary): void
  /** Called in the tick in which an entry with more than data commands was applied and saved. */
  metadataChanged(applied: Applied, before: Membership): void
  needsSnapshot(replicaId: number): void
}

/** Applying more than this in one go would keep heartbeats waiting. */
const APPLY_BYTES_MAX = 1024 * 1024

/** One peer's replica of one range. It steps Raft, handles each `Ready`, and applies committed entries. */
export class Replica implements ReplicaView {
  readonly id: string
  readonly raft: Raft
  readonly load: LoadSummary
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
  private scheduled = false
  private isClosed = false

  constructor(
    private readonly context: PeerContext,
    readonly storage: RaftStorage,
    readonly range: RangeContents,
    entries: readonly LogEntry[],
    private readonly events: ReplicaEvents,
  ) {
    const { clock, random } = context.ports
    const { replicaId, hardState, base } = storage.record
    const { id, applied, membership } = range.state
    const log = new RaftLog(base, entries, { index: applied, membership })
    this.id = id
    this.raft = new Raft(replicaId, hardState, log, applied, context.tunables, random, this.leaderPreference())
    this.load = new LoadSummary(clock, random, context.tunables)
    this.changed = new Condvar(clock)
  }

  get state(): RangeState {
    return this.range.state
  }

  get replicaId(): number {
    return this.raft.replicaId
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

  peerAt(replicaId: number): string | undefined {
    return memberAt(this.raft.log.latest.membership, replicaId)?.peer ?? this.senders.get(replicaId)
  }

  start(): void {
    if (this.leaderPreference() === 'wants' || this.state.membership.members.length === 1) this.raft.campaign()
    this.wake()
  }

  tick(): void {
    if (this.isClosed) return
    this.raft.tick(this.unsyncedHardStates > 0)
    this.handleReady()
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
    if (this.scheduled) return
    this.scheduled = true
    this.context.ports.clock.soon(() => {
      this.scheduled = false
      this.context.tasks.guard(() => this.handleReady())
    })
  }

  close(): void {
    this.isClosed = true
    this.primary?.end()
    this.primary = undefined
    this.changed.notifyAll()
  }

  private leaderPreference(): LeaderPreference {
    const { self, ports } = this.context
    if (self.intent !== 'staying') return 'declines'
    if (self.onProbation) return 'avoids'
    const isHome = this.storage.record.replicaId === HOME_REPLICA_ID
    return isHome && ports.clock.now() >= this.transfers.nextMs ? 'wants' : 'accepts'
  }

  /** A transfer stops writes, and one to a slow disk or over a slow link can fail every time. */
  private noteTransfer(): void {
    const { ports, tunables } = this.context
    const { failed, nextMs } = this.transfers
    const nowMs = ports.clock.now()
    if (nowMs >= nextMs) this.transfers = { failed: failed + 1, nextMs: nowMs + probationMs(tunables, failed + 1) }
  }

  private handleReady(): void {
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
    if (raft.leader || due) this.applyCommitted()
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
      this.storage.whenSynced(() => this.unsyncedHardStates--)
    }
    if (log) this.storage.saveEntries(log)
    for (const message of send) this.send(message)
    if (sendWhenSynced.length === 0) return
    this.storage.whenSynced(() => this.context.tasks.guard(() => sendWhenSynced.forEach((each) => this.send(each))))
  }

  private deferWork(): void {
    if (this.deferredWork !== 'idle') return
    this.deferredWork = 'scheduled'
    this.context.ports.clock.after(this.context.tunables.deferredWorkMs, () => this.runDeferredWork())
  }

  private runDeferredWork(): void {
    this.deferredWork = 'due'
    this.wake()
  }

  private send(message: RaftMessage): void {
    const peer = this.peerAt(message.to)
    if (message.to === this.replicaId) this.step(message, this.context.self.peer)
    else if (peer !== undefined) sendRaft(this.context, peer, this.id, message)
  }

  private applyCommitted(): void {
    const { raft, range, state } = this
    const start = state.applied
    let saved = start
    while (state.applied < raft.commitIndex && this.prefetch !== 'waiting' && !this.isClosed) {
      if (raft.log.bytesBetween(start, state.applied) > APPLY_BYTES_MAX) {
        this.runDeferredWork()
        break
      }
      const { membership } = state
      const applied =
        this.prefetch === 'none' ? applyEntry(range, raft.log.entryAt(state.applied + 1)) : this.prefetch()
      if (applied instanceof Promise) {
        this.awaitPrefetch(applied)
        break
      }
      this.prefetch = 'none'
      this.primary?.applied(state.applied, applied.results)
      if (state.membership === membership && applied.commands.every(isDataCommand)) continue
      range.save()
      saved = state.applied
      this.events.metadataChanged(applied, membership)
    }
    if (state.applied > saved) range.saveCounters()
  }

  private awaitPrefetch(read: Promise<() => Applied>): void {
    this.prefetch = 'waiting'
    read.then(
      (step) => {
        this.prefetch = step
        this.runDeferredWork()
      },
      (error: unknown) => this.context.tasks.fail(error),
    )
  }

  /**
   * Drops the entries that every member has. If the log is still too long it drops the older half, but not what a
   * member that is catching up needs.
   */
  private compactLog(): void {
    const { log, minMatchIndex, leader } = this.raft
    const { logBytesMax, logCutBytes } = this.context.tunables
    const { applied } = this.state
    let index = Math.min(applied, minMatchIndex)
    if (log.bytesBetween(index, applied) > logBytesMax) {
      const pinned = leader?.pinnedIndex ?? Infinity
      index = Math.max(index, log.base.index)
      while (index < pinned && log.bytesBetween(index, applied) > logBytesMax / 2) index++
    }
    if (log.bytesBetween(log.base.index, index) < logCutBytes) return
    log.cutThrough(index)
    this.storage.cut(log.base)
  }

  private runLeaderDuties(): void {
    const { leader, term } = this.raft
    if (!leader) return
    for (const replicaId of leader.startSnapshots(this.state.applied, this.state.membership.nextReplicaId))
      this.events.needsSnapshot(replicaId)
    if (!this.primary && this.state.applied >= leader.firstIndex) {
      this.context.ports.log.info({ range: this.id, term, home: this.replicaId === HOME_REPLICA_ID }, 'became primary')
      this.transfers = { failed: 0, nextMs: -Infinity }
      this.primary = new Primary(this, leader, this.context, () => this.wake())
      this.events.becamePrimary(this.primary)
    }
    this.primary?.resolveReads()
  }
}
