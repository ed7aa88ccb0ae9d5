import type { Key } from '@rangewave/protocol'

/** The soonest deadlines among a range's rows. */
export class Deadlines {
  /** Every deadline before this is here. Those of other rows are only in the range's index. */
  horizonMs = Infinity
  private readonly byKey = new Map<Key, number>()

  constructor(private readonly countMax: number) {}

  set(key: Key, deadlineMs: number | undefined): void {
    if (deadlineMs === undefined || deadlineMs > this.horizonMs) this.byKey.delete(key)
    else if (this.byKey.set(key, deadlineMs).size > this.countMax) this.forgetLaterHalf()
  }

  /** For a deadline from the index, which may be out of date. */
  offer(key: Key, deadlineMs: number): void {
    if (!this.byKey.has(key)) this.set(key, deadlineMs)
  }

  /** The first deadline after a time. It may be the horizon, or the time itself if that lies beyond the horizon. */
  nextAfter(clockMs: number): number {
    let nextMs = Math.max(this.horizonMs, clockMs)
    for (const deadlineMs of this.byKey.values()) if (deadlineMs > clockMs && deadlineMs < nextMs) nextMs = deadlineMs
    return nextMs
  }

  takeDue(clockMs: number): Key[] {
    const due: Key[] = []
    for (const [key, deadlineMs] of this.byKey) if (deadlineMs <= clockMs && this.byKey.delete(key)) due.push(key)
    return due
  }

  private forgetLaterHalf(): void {
    const later = [...this.byKey].sort(([, a], [, b]) => a - b).slice(this.countMax >> 1)
    for (const [key, deadlineMs] of later) {
      this.byKey.delete(key)
      this.horizonMs = Math.min(this.horizonMs, deadlineMs)
    }
  }
}
