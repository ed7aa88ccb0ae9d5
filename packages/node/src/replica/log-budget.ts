import type { Raft, Tunables } from '@rangewave/protocol'

/** In units of one log's bound: what all of a peer's logs may keep for laggards, and what they may leave uncut. */
const LOGS_PER_PEER = { kept: 4, uncut: 32 }

/** Bounds the Raft logs of a peer's replicas, each by itself and all together. */
export class LogBudget {
  /** The applied bytes of each log when it was last looked at, and the part of them that some member lacks. */
  private readonly bytesOf = new Map<Raft, { kept: number; lacked: number }>()
  private totalBytes = 0
  private lackedBytes = 0

  constructor(private readonly tunables: Tunables) {}

  /** Whether the logs keep so much for replicas that lag that those should catch up as fast as they can. */
  get isTight(): boolean {
    return this.lackedBytes > this.tunables.logBytesMax
  }

  /**
   * The index to cut a log through, if any. Entries that every member has always go. A log that is still too long loses
   * its older half, but not what a member that is catching up needs, up to a further bound. Past that its snapshot starts
   * over, and clients go on.
   */
  cutIndex(raft: Raft, applied: number): number | undefined {
    const { log, minMatchIndex, leader } = raft
    const { logCutBytes, logBytesMax, catchUpBytesMax } = this.tunables
    const before = this.bytesOf.get(raft)
    const othersBytes = this.totalBytes - (before?.kept ?? 0)
    const logs = Math.max(1, this.bytesOf.size)
    const peerBytesMax = LOGS_PER_PEER.kept * logBytesMax
    const boundWith = (moreBytes: number): number =>
      Math.min(logBytesMax + moreBytes, Math.max(peerBytesMax / logs, peerBytesMax + moreBytes - othersBytes))

    let index = Math.max(log.base.index, Math.min(applied, minMatchIndex))
    const bytesMax = boundWith(0)
    if (log.bytesBetween(index, applied) > bytesMax) {
      const needed = Math.min(applied, leader?.pinnedIndex ?? Infinity)
      const pinned = log.bytesBetween(needed, applied) > boundWith(catchUpBytesMax) ? applied : needed
      while (index < pinned && log.bytesBetween(index, applied) > bytesMax / 2) index++
    }
    const cutBytesMin = logCutBytes * Math.min(1, LOGS_PER_PEER.uncut / logs)
    const cuts = index > log.base.index && log.bytesBetween(log.base.index, index) >= cutBytesMin
    const kept = log.bytesBetween(cuts ? index : log.base.index, applied)
    const lacked = log.bytesBetween(index, applied)
    this.bytesOf.set(raft, { kept, lacked })
    this.totalBytes = othersBytes + kept
    this.lackedBytes += lacked - (before?.lacked ?? 0)
    return cuts ? index : undefined
  }

  forget(raft: Raft): void {
    const { kept = 0, lacked = 0 } = this.bytesOf.get(raft) ?? {}
    this.totalBytes -= kept
    this.lackedBytes -= lacked
    this.bytesOf.delete(raft)
  }
}
