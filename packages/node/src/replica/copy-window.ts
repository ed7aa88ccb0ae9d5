import { type Clock, compareKeys, type Tunables } from '@rangewave/protocol'

/** One snapshot on its way. */
export interface CopyStream {
  id: string
  totalBytes: number
}

interface Waiter {
  stream: CopyStream
  bytes: number
  admit: () => void
}

/** Of `copyWindowBytes`. */
const SHARE = { first: 1 / 4, min: 1 / 64 }
/** A chunk that takes this share of a call's timeout halves the window. */
const LATE_IN_CALLS = 1 / 3
/** A prompt chunk widens it by this share of its own size. */
const GROWTH = 1 / 4

/**
 * Bounds the bytes of all snapshots that are on their way to one peer. On a narrow link, heartbeats and dials queue behind
 * them, so the window narrows until that queue is short. The smallest snapshot goes first. If all took turns, each could
 * be silent for so long that its receiver gave it up.
 */
export class CopyWindow {
  private bytes = 0
  private bytesMax: number
  private readonly waiters: Waiter[] = []

  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    private readonly tunables: Pick<Tunables, 'copyWindowBytes' | 'pieceBytesMax' | 'callTimeoutMs'>,
  ) {
    this.bytesMax = SHARE.first * tunables.copyWindowBytes
  }

  /** Small enough that one chunk travels while the last is answered. */
  get chunkBytes(): number {
    return Math.min(this.tunables.pieceBytesMax, this.bytesMax / 2)
  }

  /** Calls `send` once there is room. A stream's chunks keep their order. */
  async pass(stream: CopyStream, bytes: number, send: () => Promise<void>): Promise<void> {
    await new Promise<void>((admit) => {
      this.waiters.push({ stream, bytes, admit })
      this.waiters.sort(({ stream: a }, { stream: b }) => a.totalBytes - b.totalBytes || compareKeys(a.id, b.id))
      this.admitWaiters()
    })
    const sentMs = this.clock.now()
    try {
      await send()
    } finally {
      this.bytes -= bytes
      this.resize(bytes, this.clock.now() - sentMs)
      this.admitWaiters()
    }
  }

  private resize(bytes: number, tookMs: number): void {
    const { copyWindowBytes, callTimeoutMs } = this.tunables
    this.bytesMax =
      tookMs > LATE_IN_CALLS * callTimeoutMs
        ? Math.max(SHARE.min * copyWindowBytes, this.bytesMax / 2)
        : Math.min(copyWindowBytes, this.bytesMax + GROWTH * bytes)
  }

  private admitWaiters(): void {
    for (let next; this.bytes < this.bytesMax && (next = this.waiters.shift());) {
      this.bytes += next.bytes
      next.admit()
    }
  }
}
