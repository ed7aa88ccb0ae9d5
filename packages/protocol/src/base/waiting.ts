import { RangewaveError } from './errors.js'
import type { Cancel, Clock } from './ports.js'

const watchers = new WeakMap<AbortSignal, Set<() => void>>()

/** Adds one listener to a signal however many wait on it, since Node warns of a leak past ten. */
export function onAbort(signal: AbortSignal, action: () => void): Cancel {
  let actions = watchers.get(signal)
  if (!actions) {
    const all = (actions = new Set())
    watchers.set(signal, all)
    signal.addEventListener('abort', () => [...all].forEach((each) => each()), { once: true })
  }
  actions.add(action)
  return () => actions.delete(action)
}

/** Aborts `controller` when the signal fires, or at once if it has. */
export function abortWith(signal: AbortSignal, controller: AbortController): Cancel {
  if (signal.aborted) controller.abort(signal.reason)
  return onAbort(signal, () => controller.abort(signal.reason))
}

export function aborted(signal: AbortSignal): RangewaveError {
  return new RangewaveError('ABORTED', 'the call was aborted', { cause: signal.reason })
}

/** Rejects with `ABORTED` as soon as the signal fires. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise((resolve, reject) => {
    const cancel = onAbort(signal, () => reject(aborted(signal)))
    if (signal.aborted) reject(aborted(signal))
    work.then(resolve, reject).finally(cancel).catch(reject)
  })
}

/** A condition variable: lets tasks wait until something has changed. */
export class Condvar {
  private readonly waiters = new Set<() => void>()

  constructor(private readonly clock: Clock) {}

  get hasWaiters(): boolean {
    return this.waiters.size > 0
  }

  notifyAll(): void {
    if (this.waiters.size > 0) for (const wake of [...this.waiters]) wake()
  }

  /** Resolves at the next `notifyAll` at which `condition` holds, or when the time is up. */
  async wait(timeoutMs: number, signal?: AbortSignal, condition?: () => boolean): Promise<void> {
    if (signal?.aborted) throw aborted(signal)
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        this.waiters.delete(notified)
        cancelTimer()
        cancelAbort?.()
        resolve()
      }
      const notified = condition ? (): void => void (condition() && wake()) : wake
      const cancelTimer = this.clock.after(timeoutMs, wake)
      const cancelAbort = signal && onAbort(signal, wake)
      this.waiters.add(notified)
    })
    if (signal?.aborted) throw aborted(signal)
  }

  /** Returns whether `condition` came true in time. It is tested at each `notifyAll`. */
  async until(condition: () => boolean, timeoutMs: number, signal?: AbortSignal): Promise<boolean> {
    const deadlineMs = this.clock.now() + timeoutMs
    while (!condition()) {
      const leftMs = deadlineMs - this.clock.now()
      if (leftMs < 1) return false
      await this.wait(leftMs, signal)
    }
    return true
  }
}

export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Condvar(clock).wait(delayMs, signal)
}

/** Runs `work` on each item, `widthMax` at a time. After a failure it starts no more, and waits for those under way. */
export async function inParallel<T>(
  items: readonly T[],
  widthMax: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items.values()
  const failures: unknown[] = []
  const worker = async (): Promise<void> => {
    for (let next = queue.next(); !next.done && failures.length === 0; next = queue.next()) {
      await work(next.value).catch((error: unknown) => failures.push(error))
    }
  }
  await Promise.all(Array.from({ length: Math.min(widthMax, items.length) }, worker))
  if (failures.length > 0) throw failures[0]
}
