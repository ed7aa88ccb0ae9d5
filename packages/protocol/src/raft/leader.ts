import { invariant } from '../base/errors.js'
import { compareKeys } from '../base/keys.js'
import type { Tunables } from '../base/tunables.js'
import type { RaftLog } from './log.js'
import { withChange, majorityOf, memberAt, type MembershipChange, votersOf } from './membership.js'
import type { OutgoingMessage, MessageOf } from './messages.js'
import { Progress } from './progress.js'

/** The round trips from this peer to others. They bear on speed alone. */
export interface Distances {
  /** Changes whenever one of them does. */
  readonly version: number
  msTo(peer: string): number | undefined
}

export const NO_DISTANCES: Distances = { version: 0, msTo: () => undefined }

/** The part of a Raft node that its leader role works on. */
export interface LeaderHost {
  readonly replicaId: number
  readonly term: number
  readonly log: RaftLog
  readonly tunables: Tunables
  readonly distances: Distances
  commitIndex: number
  send(message: OutgoingMessage): void
}

/** What a leader makes of one version of the distances. */
interface Ranking {
  version: number
  /** By replica id, from near to far. Equals are in the order of their peers' ids, going round from the leader's. */
  otherVoters: number[]
  /** How many entries, and how many rounds for reads, may be on their way at once. */
  window: number
}

const SETTLED_IN_COMMITS = 4
/** A transferee syncs the last entries, and then its vote. Each may have to wait for a sync that is under way. */
const TRANSFER_SYNCS = 4

/** Up to this round trip, waiting for the last entry or round costs little, and batches the next. Each further step allows one more. */
const WINDOW = { fromMs: 20, stepMs: 3, max: 64 }

/** The leader's role for one term: replication, read indexes and leadership transfer. */
export class Leader {
  readonly progress = new Map<number, Progress>()
  /** The term's first entry. Until it commits, the leader does not know the commit index. */
  readonly firstIndex: number
  /** A majority has answered a heartbeat of this round or a later one. */
  confirmedRound = 0
  private sentRound = 0
  private roundWanted = false
  private roundIsPartial = false
  /** The last heartbeat that told every member that all of them had committed the whole log. */
  private lastFullBeat: { round: number; index: number } | undefined
  /** Undefined once the members have changed. */
  private ranking: Ranking | undefined
  private ticks = 0
  /** How long the term's first entry took to commit. It is next to nothing unless disks or links are slow. */
  private firstCommitTicks = 0
  private transfer: { replicaId: number; untilTick: number } | undefined

  constructor(private readonly host: LeaderHost) {
    this.trackMembers()
    host.log.append({ term: host.term, commands: [] })
    this.firstIndex = host.log.lastIndex
    for (const [replicaId, progress] of this.others()) this.probe(replicaId, progress)
  }

  /** False during a leadership transfer, so that the transferee can catch up. */
  get acceptsProposals(): boolean {
    return this.transfer === undefined
  }

  /** Whether as many entries are on their way to a majority as its distance calls for. */
  get isWindowFull(): boolean {
    const inFlight = this.host.log.lastIndex - this.host.commitIndex
    return inFlight > 0 && inFlight >= this.rankVoters().window
  }

  /** One change at a time, and none before an entry of this term has committed. */
  get canChangeMembership(): boolean {
    return this.acceptsProposals && this.host.commitIndex >= Math.max(this.firstIndex, this.host.log.latest.index)
  }

  /** Whether it has served for long enough, beside what an election costs, that another one may be worth it. */
  get settled(): boolean {
    return this.ticks >= SETTLED_IN_COMMITS * this.firstCommitTicks
  }

  /** Whether every member keeps answering, and a heartbeat would tell it nothing new. */
  get isIdle(): boolean {
    const { lastFullBeat, host } = this
    if (lastFullBeat?.index !== host.log.lastIndex || this.confirmedRound < this.sentRound) return false
    for (const { round, silentTicks, healthy } of this.progress.values()) {
      if (round < lastFullBeat.round || silentTicks >= host.tunables.heartbeatTicks || !healthy) return false
    }
    return true
  }

  /** Every member holds the log up to here. */
  get minMatchIndex(): number {
    let minMatchIndex = Infinity
    for (const { matchIndex } of this.progress.values()) minMatchIndex = Math.min(minMatchIndex, matchIndex)
    return minMatchIndex
  }

  /** A member that is catching up needs the log after this. Cutting it would only bring another snapshot. */
  get pinnedIndex(): number {
    const needs = this.others().map(([, { mode, matchIndex, nextIndex, silentTicks }]) => {
      if (mode === 'needsSnapshot' || silentTicks >= this.host.tunables.electionTicks) return Infinity
      return mode === 'replicate' ? matchIndex : nextIndex - 1
    })
    return Math.min(...needs)
  }

  propose(commands: Uint8Array[]): number {
    this.host.log.append({ term: this.host.term, commands })
    return this.host.log.lastIndex
  }

  changeMembership(change: MembershipChange): number {
    const { log, term, replicaId } = this.host
    invariant(this.canChangeMembership, 'memberships change one at a time')
    invariant(
      change.type !== 'remove' || change.replicaId !== replicaId,
      'a leader hands on the lead before it is removed',
    )
    log.append({ term, commands: [], membership: withChange(log.latest.membership, change) })
    this.trackMembers()
    return log.lastIndex
  }

  /** A read that starts now is safe once `round` is confirmed and `index` is applied. */
  readIndex(): { round: number; index: number } {
    this.roundWanted = true
    return { round: this.sentRound + 1, index: Math.max(this.host.commitIndex, this.firstIndex) }
  }

  /** Sends every member a heartbeat now. One whose `round` reaches the result was alive after this call. */
  broadcastHeartbeat(): number {
    this.heartbeat()
    return this.sentRound
  }

  transferTo(replicaId: number): void {
    if (
      this.transfer ||
      replicaId === this.host.replicaId ||
      !memberAt(this.host.log.latest.membership, replicaId)?.voter
    )
      return
    // An entry that is proposed before the transferee has asked for votes makes it lose the election.
    const untilTick = this.ticks + this.host.tunables.electionTicks + TRANSFER_SYNCS * this.firstCommitTicks
    this.transfer = { replicaId, untilTick }
    this.maybeSendTimeoutNow()
  }

  /**
   * Returns whether a majority is still in touch. `clockTicks` lets all of a peer's leaders send heartbeats together. With
   * `isIdleBeat`, the host sends idle heartbeats in their place.
   */
  tick(clockTicks = this.ticks + 1, isIdleBeat = false): boolean {
    const { heartbeatTicks, electionTicks } = this.host.tunables
    this.ticks++
    if (this.host.commitIndex < this.firstIndex) this.firstCommitTicks = this.ticks - 1
    if (this.transfer && this.ticks >= this.transfer.untilTick) this.transfer = undefined
    let silentTicksMax = 0
    for (const [replicaId, progress] of this.progress) {
      if (replicaId !== this.host.replicaId) silentTicksMax = Math.max(silentTicksMax, ++progress.silentTicks)
      progress.tick()
      progress.measureLag(this.host.commitIndex)
    }
    if (clockTicks % heartbeatTicks === 0 && !isIdleBeat) {
      for (const [, progress] of this.others()) progress.stalled = progress.matchIndex < this.host.log.lastIndex
      this.heartbeat()
    }
    return silentTicksMax < 2 * electionTicks || -this.quorumValue((each) => -each.silentTicks) < 2 * electionTicks
  }

  /** A member that has denied an idle heartbeat's claim gets a heartbeat, and answers that with what has changed. */
  onIdleHeartbeatReply(replicaId: number, holds: boolean): void {
    const progress = this.progress.get(replicaId)
    if (progress && holds) progress.silentTicks = 0
    else if (progress) this.heartbeat()
  }

  step(message: MessageOf<'appendReply' | 'heartbeatReply' | 'missing'>): void {
    const progress = this.progress.get(message.from)
    if (!progress) return
    // A voter that never had the replica has forgotten nothing, so it may get a snapshot under its old id.
    const isLost = message.type === 'missing' && !(message.unborn && progress.matchIndex === 0)
    progress.isMissing = isLost && memberAt(this.host.log.latest.membership, message.from)?.voter === true
    if (progress.isMissing) return
    progress.silentTicks = 0
    const wasUnborn = progress.isUnborn
    progress.isUnborn = message.type === 'missing' && message.unborn === true
    // The split has come after all, and writes should not wait for the rest of a snapshot.
    if (wasUnborn && message.type !== 'missing') this.restartProbe(message.from, progress)
    if (message.type === 'appendReply') this.onAppendReply(message, progress)
    else if (message.type === 'heartbeatReply') this.onHeartbeatReply(message, progress)
    else if (progress.mode !== 'snapshot') progress.mode = 'needsSnapshot'
  }

  /**
   * Sends the appends and heartbeats that are due. Only the followers that a majority needs, those furthest ahead and
   * then nearest, get them at once. Returns whether something was deferred for the others, which a call with `toAll` sends.
   */
  flush(toAll: boolean): boolean {
    const { log, tunables } = this.host
    const eager = toAll || this.transfer ? undefined : this.fastestQuorum((progress) => progress.matchIndex)
    let held = false
    for (const [replicaId, progress] of this.progress) {
      if (replicaId === this.host.replicaId) continue
      while (
        progress.mode === 'replicate' &&
        progress.nextIndex <= log.lastIndex &&
        log.bytesBetween(progress.matchIndex, progress.nextIndex - 1) < tunables.inflightBytesMax
      ) {
        const full = log.bytesBetween(progress.nextIndex - 1, log.lastIndex) >= tunables.appendBytesMax
        if (eager && !eager.includes(replicaId) && !full) {
          held = true
          break
        }
        this.sendAppend(replicaId, progress, tunables.appendBytesMax)
      }
    }
    const confirmed = this.confirmedRound === this.sentRound
    if (this.roundWanted && this.sentRound - this.confirmedRound < this.rankVoters().window)
      this.heartbeat(toAll ? undefined : this.fastestQuorum((progress) => progress.round))
    else if (toAll && this.roundIsPartial && !confirmed) this.heartbeat()
    return held || (this.roundIsPartial && this.confirmedRound < this.sentRound)
  }

  /** Offers the host each member that needs a snapshot. It reports the end of one that it starts through `snapshotEnded`. */
  startSnapshots(appliedIndex: number, appliedNextReplicaId: number, start: (replicaId: number) => boolean): void {
    for (const [replicaId, progress] of this.progress) {
      // A replica is created only once its addition has been applied, so that no two peers ever hold one replica id.
      if (progress.mode !== 'needsSnapshot' || replicaId >= appliedNextReplicaId || !start(replicaId)) continue
      progress.mode = 'snapshot'
      progress.nextIndex = appliedIndex + 1
    }
  }

  /** `index` is the snapshot's, if it was installed. */
  snapshotEnded(replicaId: number, index: number | undefined): void {
    const progress = this.progress.get(replicaId)
    if (progress?.mode !== 'snapshot') return
    progress.mode = 'probe'
    if (index === undefined) return
    progress.nextIndex = Math.max(index, progress.matchIndex) + 1
    this.probe(replicaId, progress)
  }

  private onAppendReply({ from, success, index, hint }: MessageOf<'appendReply'>, progress: Progress): void {
    if (success) {
      if (index > progress.matchIndex) progress.stalled = false
      progress.matchIndex = Math.max(progress.matchIndex, index)
      if (progress.mode === 'probe') {
        progress.mode = 'replicate'
        progress.nextIndex = progress.matchIndex + 1
      }
      this.advanceCommit()
      progress.measureLag(this.host.commitIndex)
      if (from === this.transfer?.replicaId) this.maybeSendTimeoutNow()
      return
    }
    const current = progress.mode === 'probe' ? index === progress.nextIndex - 1 : progress.mode === 'replicate'
    if (!current || index <= progress.matchIndex) return
    progress.mode = 'probe'
    progress.nextIndex = Math.max(progress.matchIndex, hint) + 1
    this.probe(from, progress)
  }

  private onHeartbeatReply({ from, round, leaderPreference }: MessageOf<'heartbeatReply'>, progress: Progress): void {
    progress.leaderPreference = leaderPreference
    progress.round = Math.max(progress.round, round)
    this.confirmRounds()
    if (!progress.stalled || progress.mode === 'needsSnapshot' || progress.mode === 'snapshot') return
    progress.stalled = false
    this.probe(from, progress)
  }

  private advanceCommit(): void {
    const index = this.quorumValue((progress) => progress.matchIndex)
    // Counting replicas proves nothing about an entry of an earlier term (the Raft paper's Figure 8).
    if (index >= this.firstIndex && index > this.host.commitIndex) this.host.commitIndex = index
  }

  private confirmRounds(): void {
    const round = this.quorumValue((progress) => progress.round)
    this.confirmedRound = Math.max(this.confirmedRound, round)
  }

  /** The highest value that a majority of the voters has reached. */
  private quorumValue(valueOf: (progress: Progress) => number): number {
    const values: number[] = []
    for (const { replicaId, voter } of this.host.log.latest.membership.members) {
      const progress = this.progress.get(replicaId)
      if (voter && progress) values.push(valueOf(progress))
    }
    return values.sort((a, b) => b - a)[majorityOf(values.length) - 1] ?? 0
  }

  /**
   * The other voters, furthest ahead first, that make a majority with the leader. Equals keep their order, so that all of a peer's ranges choose alike and share messages and syncs.
   */
  private fastestQuorum(valueOf: (progress: Progress) => number): number[] {
    const value = (replicaId: number): number => {
      const progress = this.progress.get(replicaId)
      return progress ? valueOf(progress) : 0
    }
    const { otherVoters } = this.rankVoters()
    return otherVoters.toSorted((a, b) => value(b) - value(a)).slice(0, majorityOf(otherVoters.length + 1) - 1)
  }

  private rankVoters(): Ranking {
    const { distances, log } = this.host
    if (this.ranking?.version === distances.version) return this.ranking
    const ring = votersOf(log.latest.membership).toSorted((a, b) => compareKeys(a.peer, b.peer))
    const own = ring.findIndex(({ replicaId }) => replicaId === this.host.replicaId)
    const others = [...ring.slice(own + 1), ...ring.slice(0, own)]
      .map(({ replicaId, peer }) => ({ replicaId, roundTripMs: distances.msTo(peer) ?? 0 }))
      .sort((a, b) => a.roundTripMs - b.roundTripMs)
    const majorityMs = others[majorityOf(ring.length) - 2]?.roundTripMs ?? 0
    const window = Math.min(WINDOW.max, 1 + Math.floor(Math.max(0, majorityMs - WINDOW.fromMs) / WINDOW.stepMs))
    return (this.ranking = {
      version: distances.version,
      otherVoters: others.map(({ replicaId }) => replicaId),
      window,
    })
  }

  private heartbeat(only?: readonly number[]): void {
    const round = ++this.sentRound
    const { minMatchIndex } = this
    this.roundWanted = false
    this.roundIsPartial = only !== undefined
    const index = this.host.log.lastIndex
    if (!only && Math.min(minMatchIndex, this.host.commitIndex) === index) this.lastFullBeat = { round, index }
    for (const [to, progress] of this.progress) {
      const leaderCommit = Math.min(this.host.commitIndex, progress.matchIndex)
      if (to === this.host.replicaId) progress.round = round
      else if (!only || only.includes(to)) this.host.send({ type: 'heartbeat', to, leaderCommit, minMatchIndex, round })
    }
    this.confirmRounds()
  }

  private restartProbe(replicaId: number, progress: Progress): void {
    progress.mode = 'probe'
    progress.nextIndex = this.host.log.lastIndex + 1
    this.probe(replicaId, progress)
  }

  private probe(replicaId: number, progress: Progress): void {
    this.sendAppend(replicaId, progress, 0)
  }

  private sendAppend(to: number, progress: Progress, bytesMax: number): void {
    const { log, commitIndex } = this.host
    const prevLogIndex = progress.nextIndex - 1
    const prevLogTerm = log.termAt(prevLogIndex)
    if (prevLogTerm === undefined) {
      progress.mode = 'needsSnapshot'
      return
    }
    const entries = bytesMax > 0 ? log.read(progress.nextIndex, bytesMax) : []
    progress.nextIndex += entries.length
    this.host.send({ type: 'append', to, prevLogIndex, prevLogTerm, entries, leaderCommit: commitIndex })
  }

  private maybeSendTimeoutNow(): void {
    if (this.transfer && this.progress.get(this.transfer.replicaId)?.matchIndex === this.host.log.lastIndex) {
      this.host.send({ type: 'timeoutNow', to: this.transfer.replicaId })
    }
  }

  private trackMembers(): void {
    const { membership } = this.host.log.latest
    this.ranking = undefined
    for (const replicaId of this.progress.keys()) if (!memberAt(membership, replicaId)) this.progress.delete(replicaId)
    for (const { replicaId, voter } of membership.members) {
      if (this.progress.has(replicaId)) continue
      const { log, tunables } = this.host
      this.progress.set(replicaId, new Progress(log.lastIndex + 1, voter ? 'probe' : 'needsSnapshot', tunables))
    }
  }

  private others(): [number, Progress][] {
    return [...this.progress].filter(([replicaId]) => replicaId !== this.host.replicaId)
  }
}
