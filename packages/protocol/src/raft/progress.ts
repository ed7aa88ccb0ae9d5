import type { Tunables } from '../base/tunables.js'
import type { LeaderPreference } from './messages.js'

/** A member may take this many election timeouts to sync what has committed, and still count as caught up. */
const LAG_MAX_IN_ELECTIONS = 2

/** What a leader knows of one member, itself included. */
export class Progress {
  /** The member has synced the leader's log up to here. */
  matchIndex = 0
  /** Set at a heartbeat if the member lags, and cleared when it advances. If still set at the reply, it is probed. */
  stalled = false
  silentTicks = 0
  /** Set while a voter's peer answers that it holds no such replica. It has lost its store, and must be replaced. */
  isMissing = false
  /** Set while its peer answers that it has yet to apply the split which makes this member. */
  isUnborn = false
  /** The last heartbeat round that it has answered. */
  round = 0
  leaderPreference: LeaderPreference = 'accepts'
  /** The commit index of `lagTicks` ago, which the member has yet to reach. */
  private lagIndex = 0
  private lagTicks = Infinity
  private lagging = true

  constructor(
    public nextIndex: number,
    /** As in etcd, `probe` looks for the end of the matching log one message at a time, and `replicate` pipelines. */
    public mode: 'probe' | 'replicate' | 'needsSnapshot' | 'snapshot',
    private readonly tunables: Pick<Tunables, 'electionTicks'>,
  ) {}

  /** Whether the member answers, and syncs what commits without falling behind. Heartbeats alone show neither. */
  get healthy(): boolean {
    return (
      this.mode === 'replicate' && !this.isMissing && !this.lagging && this.silentTicks < this.tunables.electionTicks
    )
  }

  tick(): void {
    this.lagTicks++
    this.lagging ||= this.late
  }

  /** Lag is measured against what has committed, so members whose disks are equally slow do not lag. */
  measureLag(commitIndex: number): void {
    if (this.matchIndex === 0 || this.matchIndex < this.lagIndex) return
    this.lagging = this.late && this.matchIndex < commitIndex
    this.lagIndex = commitIndex
    this.lagTicks = 0
  }

  private get late(): boolean {
    return this.lagTicks > LAG_MAX_IN_ELECTIONS * this.tunables.electionTicks
  }
}
