import {
  BATCH_MAX,
  type BatchSize,
  checkBatch,
  LEVEL_2,
  RangewaveError,
  REQUEST_MAX,
  sum,
  totalSize,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'

interface Booking {
  bytes: number
  /** The commit's prepares that are being served. */
  requests: number
}

export function checkCommitSize({ cluster }: PeerContext, sizes: readonly BatchSize[]): void {
  if (cluster.level >= LEVEL_2) return checkBatch(totalSize(sizes), BATCH_MAX)
  checkBatch(totalSize(sizes), REQUEST_MAX, ', which holds until every peer is upgraded')
}

/**
 * Bounds the memory that prepared parts take in one range. A commit books room for its whole size with its first part
 * here. After that it always goes on, or commits that each held some of the room would wait for each other.
 */
export class Room {
  private readonly bookings = new Map<string, Booking>()

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
  ) {}

  /** Runs `prepare` once there is room for a commit of `bytes`. Fails with `OVERLOADED` if none comes in time. */
  async run<T>(id: string, bytes: number, patienceMs: number, prepare: () => Promise<T>): Promise<T> {
    const { replica, signal } = this.primary
    const { clock } = this.context.ports
    for (const deadlineMs = clock.now() + patienceMs; !this.admits(id, bytes);) {
      if (deadlineMs - clock.now() < 1)
        throw new RangewaveError('OVERLOADED', 'the range has too many commits under way')
      await replica.changed.wait(deadlineMs - clock.now(), signal)
    }
    const booking = this.bookings.get(id) ?? { bytes, requests: 0 }
    this.bookings.set(id, booking)
    booking.requests++
    try {
      return await prepare()
    } finally {
      booking.requests--
    }
  }

  private admits(id: string, bytes: number): boolean {
    const taken = this.taken()
    if (taken.has(id)) return true
    const sizes = [...taken.values()]
    // One large commit can fill the room by itself, and must not shut the ordinary ones out.
    const excused = bytes <= REQUEST_MAX.bytes ? sizes.reduce((a, b) => Math.max(a, b), 0) : 0
    return sum(sizes) - excused <= this.context.tunables.pendingBytesMax
  }

  /** The bytes of each commit under way. One that came by a failover or a handoff counts with what it holds. */
  private taken(): Map<string, number> {
    const taken = new Map<string, number>()
    for (const { id, size } of this.primary.replica.range.commits.held())
      taken.set(id, (taken.get(id) ?? 0) + size.bytes)
    for (const [id, { bytes, requests }] of this.bookings) {
      if (requests > 0 || taken.has(id)) taken.set(id, Math.max(bytes, taken.get(id) ?? 0))
      else this.bookings.delete(id)
    }
    return taken
  }
}
