import type { Clock, Tunables } from '@rangewave/protocol'

/** The pace never falls below this share of the full one, so a repair always ends. */
const SHARE_MIN = 1 / 8
/** A late chunk multiplies the share by the first, and a prompt one adds the second. */
const STEP = { down: 7 / 8, up: 1 / 128 }
/** Delays that are older than this say nothing about the next copy. */
const FORGET_AFTER_MS = 3000

/**
 * The pace of all the snapshots that a peer sends. A chunk waits in the same queues as a client's call does, for both
 * peers' processors and disks and for the link. So the pace falls while chunks are answered late, and rises while they are not.
 */
export class CopyPace {
  private share = 1
  private answeredMs = -Infinity
  /** When the next chunk may leave. */
  private nextChunkMs = 0

  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    private readonly tunables: Pick<Tunables, 'copyBytesPerSecond' | 'copyDelayMs'>,
  ) {}

  /** Books a chunk's turn, and gives the wait for it. An urgent one takes the full pace. */
  reserve(bytes: number, isUrgent: boolean): number {
    const nowMs = this.clock.now()
    const startMs = Math.max(nowMs, this.nextChunkMs)
    if (nowMs - this.answeredMs > FORGET_AFTER_MS) this.share = 1
    this.nextChunkMs = startMs + (1000 * bytes) / (this.tunables.copyBytesPerSecond * (isUrgent ? 1 : this.share))
    return startMs - nowMs
  }

  /** `delayMs` is what a chunk took beyond the link's round trip. */
  answered(delayMs: number): void {
    this.answeredMs = this.clock.now()
    const isLate = delayMs > this.tunables.copyDelayMs
    this.share = isLate ? Math.max(SHARE_MIN, this.share * STEP.down) : Math.min(1, this.share + STEP.up)
  }
}
