import { aborted, type Clock, onAbort, type RangewaveError } from '@rangewave/protocol'
import { type Call, crowdedOut, reserveMs } from './call.js'

interface Waiter {
  settle: ((outcome: number | RangewaveError) => void) | undefined
  /** When it gives up. */
  untilMs: number
  next: Waiter | undefined
}

/**
 * Hands out numbered slots, first come, first served. The last one released is reused first, so that few
 * numbers are in use.
 */
export class SlotPool {
  private readonly free: number[]
  private first: Waiter | undefined
  private last: Waiter | undefined

  constructor(
    count: number,
    private readonly clock: Clock,
  ) {
    this.free = Array.from({ length: count }, (_, index) => count - 1 - index)
  }

  tryAcquire(): number | undefined {
    return this.free.pop()
  }

  /** For when `tryAcquire` gave none. A call gives up while it would still have time for an attempt and its reply. */
  acquire(call: Call): Promise<number> {
    const { signal } = call
    const untilMs = call.deadlineMs - 2 * reserveMs(call)
    return new Promise((resolve, reject) => {
      if (signal?.aborted) return reject(aborted(signal))
      const settle = (outcome: number | RangewaveError): void => {
        waiter.settle = undefined
        cancelTimer()
        cancelAbort?.()
        if (typeof outcome === 'number') resolve(outcome)
        else reject(outcome)
      }
      const waiter: Waiter = { settle, untilMs, next: undefined }
      const cancelTimer = this.clock.after(untilMs - this.clock.now(), () => settle(crowdedOut()))
      const cancelAbort = signal && onAbort(signal, () => settle(aborted(signal)))
      if (this.first && this.last) this.last.next = waiter
      else this.first = waiter
      this.last = waiter
    })
  }

  release(slot: number): void {
    while (this.first) {
      const { settle, untilMs, next } = this.first
      this.first = next
      if (settle && this.clock.now() < untilMs) return settle(slot)
      // Its timer may be late, in a busy process.
      settle?.(crowdedOut())
    }
    this.free.push(slot)
  }
}
