import {
  Bell,
  describe,
  type Descriptor,
  type LogEntry,
  HOME_SEAT,
  isRoutine,
  LoadSummary,
  memberAt,
  type Membership,
  NO_SEAT,
  RAFT,
  Raft,
  RaftLog,
  type RaftMessage,
  type RangeContents,
  type RangeState,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import { type Applied, applyEntry } from './applier.js'
import type { Journal } from './journal.js'
import { type CopyView, Primary } from './primary.js'

export interface CopyEvents {
  becamePrimary(primary: Primary): void
  /** Called in the tick in which an entry of more than routine commands was applied, with all of its changes saved. */
  reshaped(applied: Applied, before: Membership): void
  needsSnapshot(seat: number): void
}

/** Applying more than this in one go would keep heartbeats waiting. */
const APPLY_BYTES_MAX = 1024 * 1024

/** One peer's copy of one range: it feeds Raft, does what Raft asks, and applies what Raft commits. */
export class Copy implements CopyView {
  readonly id: string
  readonly raft: Raft
  readonly load: LoadSummary
  readonly bell: Bell
  /** Set from when this copy has applied an entry of its own term until it loses the lead. */
  primary: Primary | undefined
  /** Other ranges are known to own all its keys, though nothing proves that this one has ended. */
  superseded = false
  /** Who sent from seats that this copy's log does not show yet. */
  private readonly senders = new Map<number, string>()
  private reading: 'none' | 'waiting' | (() => Applied) = 'none'
  /** What no client waits for is done in fewer, larger steps: a leader's sends to spare members, and a backup's applying. */
  private unhurried: 'done' | 'waiting' | 'due' = 'done'
  private awake = false
  private isClosed = false

  constructor(
    private readonly core: Core,
    readonly journal: Journal,
    readonly range: RangeContents,
    entries: readonly LogEntry[],
    private readonly events: CopyEvents,
  ) {
    const { clock, random } = core.ports
    const { seat, ballot, base } = journal.record
    const { id, applied, membership } = range.state
    const log = new RaftLog(base, entries, { index: applied, membership })
    this.id = id
    this.raft = new Raft(seat, ballot, log, applied, core.tunables, random)
    this.load = new LoadSummary(clock, random, core.tunables)
    this.bell = new Bell(clock)
  }

  get state(): RangeState {
    return this.range.state
  }

  get seat(): number {
    return this.raft.seat
  }

  /** It has had no leader for so long that its bounds may be far out of date. */
  get adrift(): boolean {
    return this.raft.leaderlessTicks > 3 * this.core.tunables.electionTicks
  }

  /** Whether it may still belong to a living range. */
  get current(): boolean {
    return !this.superseded && !this.isClosed
  }

  describe(): Descriptor {
    const { membership } = this.state
    const members = membership.members.map((member) => ({ ...member, ...this.core.rpc.directory.get(member.peer) }))
    const primary = this.peerAt(this.raft.leaderSeat) ?? ''
    return { ...describe(this.state, primary, this.raft.term), membership: { ...membership, members } }
  }

  peerAt(seat: number): string | undefined {
    return memberAt(this.raft.log.latest.membership, seat)?.peer ?? this.senders.get(seat)
  }

  start(): void {
    if (this.seat === HOME_SEAT || this.state.membership.members.length === 1) this.raft.campaign()
    this.wake()
  }

  tick(): void {
    if (this.isClosed) return
    this.raft.tick()
    this.pump()
  }

  step(message: RaftMessage, sender: string): void {
    if (this.isClosed) return
    if (this.peerAt(message.from) === undefined) this.senders.set(message.from, sender)
    this.raft.appetite =
      this.core.self.intent === 'staying' ? (this.seat === HOME_SEAT ? 'wants' : 'accepts') : 'declines'
    this.raft.step(message)
    this.wake()
  }

  wake(): void {
    if (this.awake) return
    this.awake = true
    this.core.ports.clock.soon(() => {
      this.awake = false
      this.core.tasks.guard(() => this.pump())
    })
  }

  close(): void {
    this.isClosed = true
    this.primary?.end()
    this.primary = undefined
    this.bell.ring()
  }

  private pump(): void {
    if (this.isClosed) return
    const { raft } = this
    if (this.primary && this.primary.leader !== raft.leader) {
      this.core.ports.log.info({ range: this.id, term: raft.term }, 'no longer primary')
      this.primary.end()
      this.primary = undefined
    }
    const due = this.unhurried === 'due'
    if (due) this.unhurried = 'done'
    this.saveAndSend(this.primary?.propose() || due)
    if (raft.leader || due) this.applyCommitted()
    else if (this.state.applied < raft.commitIndex) this.catchUpLater()
    if (this.isClosed) return
    this.cutLog()
    if (raft.leaderSeat !== NO_SEAT) this.superseded = false
    if (raft.leader) this.lead()
    this.bell.ring()
  }

  private saveAndSend(toAll: boolean): void {
    const { ballot, log, send, sendWhenSynced, heldBack } = this.raft.ready(toAll)
    if (heldBack) this.catchUpLater()
    if (ballot) this.journal.saveBallot(ballot)
    if (log) this.journal.saveEntries(log)
    for (const message of send) this.send(message)
    if (sendWhenSynced.length === 0) return
    this.core.store.whenSynced(() => this.core.tasks.guard(() => sendWhenSynced.forEach((each) => this.send(each))))
  }

  private catchUpLater(): void {
    if (this.unhurried !== 'done') return
    this.unhurried = 'waiting'
    this.core.ports.clock.after(this.core.tunables.spareLagMs, () => this.catchUp())
  }

  private catchUp(): void {
    this.unhurried = 'due'
    this.wake()
  }

  private send(message: RaftMessage): void {
    const peer = this.peerAt(message.to)
    if (message.to === this.seat) this.step(message, this.core.self.peer)
    else if (peer !== undefined) this.core.rpc.notify(peer, RAFT, message, { range: this.id, trail: [] })
  }

  private applyCommitted(): void {
    const { raft, range, state } = this
    const start = state.applied
    let saved = start
    while (state.applied < raft.commitIndex && this.reading !== 'waiting' && !this.isClosed) {
      if (raft.log.bytesBetween(start, state.applied) > APPLY_BYTES_MAX) {
        this.catchUp()
        break
      }
      const { membership } = state
      const applied = this.reading === 'none' ? applyEntry(range, raft.log.entryAt(state.applied + 1)) : this.reading()
      if (applied instanceof Promise) {
        this.awaitRead(applied)
        break
      }
      this.reading = 'none'
      this.primary?.applied(state.applied, applied.results)
      if (state.membership === membership && applied.commands.every(isRoutine)) continue
      range.save()
      saved = state.applied
      this.events.reshaped(applied, membership)
    }
    if (state.applied > saved) range.saveRoutine()
  }

  private awaitRead(read: Promise<() => Applied>): void {
    this.reading = 'waiting'
    read.then(
      (step) => {
        this.reading = step
        this.catchUp()
      },
      (error: unknown) => this.core.tasks.fail(error),
    )
  }

  /** Drops what every copy has, and if the log is too long even so, its older half, as far as no copy is reading it. */
  private cutLog(): void {
    const { log, floor, leader } = this.raft
    const { logBytesMax, logCutBytes } = this.core.tunables
    const { applied } = this.state
    let index = Math.min(applied, floor)
    if (log.bytesBetween(index, applied) > logBytesMax) {
      const pinned = leader?.pinnedIndex ?? Infinity
      index = Math.max(index, log.base.index)
      while (index < pinned && log.bytesBetween(index, applied) > logBytesMax / 2) index++
    }
    if (log.bytesBetween(log.base.index, index) < logCutBytes) return
    log.dropThrough(index)
    this.journal.cut(log.base)
  }

  private lead(): void {
    const { leader, term } = this.raft
    if (!leader) return
    for (const seat of leader.startSnapshots(this.state.applied, this.state.membership.nextSeat))
      this.events.needsSnapshot(seat)
    if (!this.primary && this.state.applied >= leader.firstIndex) {
      this.core.ports.log.info({ range: this.id, term, home: this.seat === HOME_SEAT }, 'became primary')
      this.primary = new Primary(this, leader, this.core, () => this.wake())
      this.events.becamePrimary(this.primary)
    }
    this.primary?.passBarriers()
  }
}
