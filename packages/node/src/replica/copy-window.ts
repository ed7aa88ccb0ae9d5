import { type Clock, compareKeys, type Tunables } from '@rangewave/protocol'

/** One snapshot on its way. */
export interface CopyStream {
  id: string
  totalBytes: number
}

export interface SentChunk {
  bytes: number
  answered: Promise<void>
}

interface Waiter {
  stream: CopyStream
  /** It throws if the stream has nothing to send after all. */
  send: (bytesMax: number) => SentChunk
  resolve: (chunk: SentChunk) => void
  reject: (error: unknown) => void
}

/** Of `copyWindowBytes`. */
const SHARE = { first: 1 / 16, min: 1 / 64 }
/** A chunk that takes this share of a call's timeout halves the window. */
const LATE_IN_CALLS = 1 / 3
/** A prompt chunk widens it by this share of its own size: the first until one has been late, as in TCP's slow start. */
const GROWTH = { first: 1, later: 1 / 4 }

/**
 * Bounds the bytes of all snapshots that are on their way to one peer. On a narrow link, heartbeats and dials queue behind
 * them, so the window narrows until that queue is short. The smallest snapshot goes first. If all took turns, each could
 * be silent for so long that its receiver gave it up.
 */
export class CopyWindow {
  private bytes = 0
  private bytesMax: number
  private growth = GROWTH.first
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

  /** Calls `send` once there is room, and gives its result. That may be much later, so a chunk is cut to size only then. */
  pass(stream: CopyStream, send: Waiter['send']): Promise<SentChunk> {
    return new Promise((resolve, reject) => {
      this.waiters.push({ stream, send, resolve, reject })
      this.waiters.sort(({ stream: a }, { stream: b }) => a.totalBytes - b.totalBytes || compareKeys(a.id, b.id))
      this.admitWaiters()
    })
  }

  private admitWaiters(): void {
    for (let next; this.bytes < this.bytesMax && (next = this.waiters.shift());) {
      try {
        const chunk = next.send(this.chunkBytes)
        this.track(chunk)
        next.resolve(chunk)
      } catch (error) {
        next.reject(error)
      }
    }
  }

  private track({ bytes, answered }: SentChunk): void {
    const sentMs = this.clock.now()
    const release = (): void => {
      this.bytes -= bytes
      this.resize(bytes, this.clock.now() - sentMs)
      this.admitWaiters()
    }
    this.bytes += bytes
    answered.then(release, release)
  }

  private resize(bytes: number, tookMs: number): void {
    const { copyWindowBytes, callTimeoutMs } = this.tunables
    const isLate = tookMs > LATE_IN_CALLS * callTimeoutMs
    if (isLate) this.growth = GROWTH.later
    this.bytesMax = isLate
      ? Math.max(SHARE.min * copyWindowBytes, this.bytesMax / 2)
      : Math.min(copyWindowBytes, this.bytesMax + this.growth * bytes)
  }
}
