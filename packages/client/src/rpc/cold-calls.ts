import type { Cancel, Clock, Key } from '@rangewave/protocol'

const UNDER_WAY_MAX = 64

/**
 * The calls whose range a client does not know yet. A few go by themselves, and the rest wait for the routes that those
 * bring, so that a burst on a new client is batched too.
 */
export class ColdCalls<T> {
  private underWay = 0
  private readonly queue: T[] = []
  /** Of the calls here. A later call on one of them must not pass by a route that has just been learned. */
  private readonly keys = new Set<Key>()
  private timer: Cancel | undefined

  constructor(
    private readonly clock: Clock,
    /** The calls that wait go by themselves after this long, since those under way may be for a range that is down. */
    private readonly waitMs: number,
    private readonly send: (call: T) => Promise<void>,
    private readonly reroute: (call: T) => void,
  ) {}

  has(key: Key): boolean {
    return this.keys.size > 0 && this.keys.has(key)
  }

  add(key: Key, call: T, mayWait: boolean): void {
    this.keys.add(key)
    const isFirst = this.queue.push(call) === 1
    if (!mayWait || (isFirst && this.underWay < UNDER_WAY_MAX)) return this.flush()
    if (!isFirst) return
    // The wait begins once the caller's own code has ended, as when it makes a burst.
    this.clock.soon(() => {
      if (this.queue.length > 0) this.timer ??= this.clock.after(this.waitMs, () => this.flush())
    })
  }

  flush(): void {
    for (const call of this.take()) {
      this.underWay++
      void this.send(call).then(() => this.answered())
    }
  }

  private answered(): void {
    if (--this.underWay > 0 && this.queue.length > 0) return
    this.keys.clear()
    for (const call of this.take()) this.reroute(call)
  }

  private take(): T[] {
    this.timer?.()
    this.timer = undefined
    return this.queue.splice(0)
  }
}
