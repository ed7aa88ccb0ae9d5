import {
  type Condvar,
  isClientWrite,
  isUpgraded,
  Command,
  type Descriptor,
  type Leader,
  LEVEL_2,
  type LoadSummary,
  type MembershipChange,
  type Progress,
  type Raft,
  type Rate,
  type RangeContents,
  type RangeState,
  RangewaveError,
  needsPrefetch,
  type Result,
  schema,
  type Span,
  votersOf,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { type PendingWrite, PendingWrites } from './pending-writes.js'
import type { RangeClock } from './range-clock.js'

/** The part of a replica that readers and its primary use. */
export interface ReplicaView {
  readonly id: string
  readonly raft: Raft
  readonly range: RangeContents
  readonly load: LoadSummary
  /** Notified whenever the replica may have changed. */
  readonly changed: Condvar
  /** The rows that it applies for clients. */
  readonly writes: Rate
  readonly isHome: boolean
  /** The time that the range's clock would show if a tick were logged now, or a little less. */
  nowMs(): number
  describe(): Descriptor
  /** Sends and applies now what would be deferred. */
  hurry(): void
}

interface Waiter<T> {
  resolve(value: T): void
  reject(error: RangewaveError): void
}

interface Proposal extends Waiter<Result> {
  command: Uint8Array
  /** False while its priors are being read. No later command may pass it. */
  isReady: boolean
  pending: PendingWrite
  type: Command['type']
  /** A command that reads rows as it is applied shares its entry with nothing. */
  alone: boolean
}

interface PendingRead extends Waiter<void> {
  round: number
  index: number
  confirmed: Promise<void>
}

/** A replica for as long as it leads its range in one term. It takes commands and reads. */
export class Primary {
  private readonly controller = new AbortController()
  /** Fires when the lead is lost. */
  readonly signal: AbortSignal = this.controller.signal
  /** The last piece that the target is known to have adopted. */
  delivered: { id: string; sequence: number } | undefined
  private readonly queue: Proposal[] = []
  /** By log index. A tick is nobody's proposal. */
  private readonly logged = new Map<number, (Proposal | undefined)[]>()
  private queuedBytes = 0
  /** Queued or logged, and not yet applied. */
  private pendingBytes = 0
  private readonly pendingReads: PendingRead[] = []
  private readonly pendingWrites: PendingWrites

  constructor(
    readonly replica: ReplicaView,
    readonly leader: Leader,
    /** It runs on through the term. Following the ticks as they are applied would lose a little time with each. */
    readonly clock: RangeClock,
    private readonly context: PeerContext,
    private readonly wake: () => void,
  ) {
    this.pendingWrites = new PendingWrites(replica.range.rows)
  }

  get state(): RangeState {
    return this.replica.range.state
  }

  /** The keys that this range has released and its target may not have yet. */
  get inTransit(): Span | undefined {
    const { outgoing } = this.state
    const delivered = outgoing?.id === this.delivered?.id && outgoing?.sequence === this.delivered?.sequence
    return delivered ? undefined : outgoing?.outbox
  }

  /** The voters that were heard from within an election's time, this replica among them. */
  activeVoters(): Progress[] {
    return votersOf(this.state.membership)
      .flatMap(({ replicaId }) => this.leader.progress.get(replicaId) ?? [])
      .filter(({ silentTicks }) => silentTicks < this.context.tunables.electionTicks)
  }

  /** Resolves once the command is applied. Fails with `OUTCOME_UNKNOWN` if it was logged and the lead then lost. */
  submit(command: Command): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.signal.aborted) return reject(this.deposed('UNAVAILABLE'))
      if (isClientWrite(command) && this.isOverloaded) {
        return reject(new RangewaveError('OVERLOADED', `range ${this.replica.id} has too many writes waiting`))
      }
      const pending = this.pendingWrites.add(command, this.context.cluster.level >= LEVEL_2)
      const { priors } = pending
      const isReady = !(priors instanceof Promise)
      const [type, alone] = [command.type, needsPrefetch(command)]
      const proposal = { command: schema.NO_BYTES, isReady, pending, type, alone, resolve, reject }
      this.queue.push(proposal)
      this.encode(proposal, command, isReady ? priors : undefined)
      if (isReady) return
      const finish = (late: Uint8Array): void => {
        proposal.isReady = true
        this.encode(proposal, command, late)
      }
      priors.then(finish, (error: unknown) => this.context.tasks.fail(error))
    })
  }

  /**
   * Raft's ReadIndex. Once it resolves, the replica's state holds every write that was acknowledged before the call.
   */
  readIndex(): Promise<void> {
    if (this.signal.aborted) return Promise.reject(this.deposed('UNAVAILABLE'))
    const { round, index } = this.leader.readIndex()
    const open = this.pendingReads.at(-1)
    if (open?.round === round) {
      open.index = index
      return open.confirmed
    }
    let waiter!: Waiter<void>
    const confirmed = new Promise<void>((resolve, reject) => (waiter = { resolve, reject }))
    this.pendingReads.push({ ...waiter, round, index, confirmed })
    this.wake()
    return confirmed
  }

  /** Resolves once the change is applied. */
  async changeMembership(change: MembershipChange): Promise<void> {
    if (this.replica.raft.leader !== this.leader || !this.leader.canChangeMembership) throw this.deposed('UNAVAILABLE')
    const index = this.leader.changeMembership(change)
    this.wake()
    while (this.state.applied < index) await this.replica.changed.wait(this.context.tunables.maintenanceMs, this.signal)
  }

  /** Sends every member a heartbeat now, and gives its round. */
  broadcastHeartbeat(): number {
    if (this.replica.raft.leader !== this.leader) throw this.deposed('UNAVAILABLE')
    this.wake()
    return this.leader.broadcastHeartbeat()
  }

  transferLeadership(replicaId: number): void {
    if (this.replica.raft.leader !== this.leader || !this.leader.acceptsProposals) return
    // The next primary goes on from the last tick, and it applies this one at once.
    if (this.state.expiring) this.propose([])
    this.leader.transferTo(replicaId)
    this.wake()
  }

  /**
   * Packs the waiting commands into log entries. While enough are on their way, a few more wait to share the next.
   * Returns whether every replica should have them at once: a piece, which its source is about to forget, or a split.
   */
  flushProposals(): boolean {
    if (!this.queue[0]?.isReady || !this.leader.acceptsProposals) return false
    if (this.leader.isWindowFull && this.queuedBytes < this.context.tunables.appendBytesMax / 8) return false
    let entry: Proposal[] = []
    let bytes = 0
    const seal = (): void => {
      if (entry.length > 0) this.propose(entry)
      entry = []
      bytes = 0
    }
    const unready = this.queue.findIndex(({ isReady }) => !isReady)
    const proposals = this.queue.splice(0, unready < 0 ? this.queue.length : unready)
    for (const proposal of proposals) {
      this.queuedBytes -= proposal.command.length
      if (proposal.alone || bytes + proposal.command.length > this.context.tunables.appendBytesMax) seal()
      entry.push(proposal)
      bytes += proposal.command.length
      if (proposal.alone) seal()
    }
    seal()
    return proposals.some(({ type }) => type === 'adopt' || type === 'markSplit' || type === 'split')
  }

  applied(index: number, results: readonly Result[]): void {
    const proposals = this.logged.get(index)
    this.logged.delete(index)
    results.forEach((result, position) => {
      const proposal = proposals?.[position]
      if (!proposal) return
      this.pendingBytes -= proposal.command.length
      this.pendingWrites.applied(proposal.pending)
      proposal.resolve(result)
    })
  }

  resolveReads(): void {
    for (let first; (first = this.pendingReads[0]); this.pendingReads.shift()) {
      if (first.round > this.leader.confirmedRound || first.index > this.state.applied) return
      first.resolve()
    }
  }

  end(): void {
    this.controller.abort()
    for (const waiter of [...this.queue.splice(0), ...this.pendingReads.splice(0)])
      waiter.reject(this.deposed('UNAVAILABLE'))
    for (const proposal of [...this.logged.values()].flat()) proposal?.reject(this.deposed('OUTCOME_UNKNOWN'))
    this.logged.clear()
  }

  private propose(proposals: readonly Proposal[]): void {
    const commands = proposals.map(({ command }) => command)
    const ticks = this.context.cluster.level >= LEVEL_2 || isUpgraded(this.state)
    if (ticks) commands.unshift(Command.encode({ type: 'tick', clockMs: this.clock.nowMs() }))
    this.logged.set(this.leader.propose(commands), ticks ? [undefined, ...proposals] : [...proposals])
  }

  private encode(proposal: Proposal, command: Command, priors: Uint8Array | undefined): void {
    const encoded = Command.encode(priors ? Object.assign({ priors }, command) : command)
    this.pendingBytes += encoded.length - proposal.command.length
    this.queuedBytes += encoded.length - proposal.command.length
    proposal.command = encoded
    this.wake()
  }

  /** Whether too much is waiting for a majority, or for this peer's own disk. */
  private get isOverloaded(): boolean {
    const { store, tunables } = this.context
    return Math.max(this.pendingBytes, store.unsyncedBytes / 2) > tunables.pendingBytesMax
  }

  private deposed(code: 'UNAVAILABLE' | 'OUTCOME_UNKNOWN'): RangewaveError {
    return new RangewaveError(code, `range ${this.replica.id} lost its primary`)
  }
}
