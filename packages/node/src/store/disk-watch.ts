import { type Cancel, type Clock, DamageError, messageOf } from '@rangewave/protocol'

/** A write's time is counted in steps, so that a stall of the whole process is not blamed on the disk. */
const TIMEOUT_STEPS = 30

/** Runs a store's writes. After one has failed or hung, or damage was found, no more start and none is reported done. */
export class DiskWatch {
  isStopped = false
  /** A promise for each write under way, which resolves to false if it has hung. */
  private readonly underWay = new Set<Promise<boolean>>()

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly onFailure: (error: Error) => void,
  ) {}

  run(write: () => Promise<unknown>, done: () => void): void {
    if (this.isStopped) return
    const ended = new Promise<boolean>((settle) => {
      const cancel = this.watch(() => {
        settle(false)
        this.fail(`it has not ended in ${this.timeoutMs / 1000} s`)
      })
      const end = (next: () => void): void => {
        cancel()
        settle(true)
        this.underWay.delete(ended)
        if (!this.isStopped) next()
      }
      write().then(
        () => end(done),
        (error: unknown) => end(() => this.fail(error)),
      )
    })
    this.underWay.add(ended)
  }

  fail(cause: unknown): void {
    if (this.isStopped) return
    this.isStopped = true
    this.onFailure(
      cause instanceof DamageError ? cause : new Error(`a disk write failed: ${messageOf(cause)}`, { cause }),
    )
  }

  /** Waits for the writes under way. Gives false if one of them has hung. */
  async stop(): Promise<boolean> {
    this.isStopped = true
    return (await Promise.all(this.underWay)).every(Boolean)
  }

  private watch(onTimeout: () => void): Cancel {
    const step = (left: number): Cancel =>
      this.clock.after(this.timeoutMs / TIMEOUT_STEPS, () => (left > 1 ? (cancel = step(left - 1)) : onTimeout()))
    let cancel = step(TIMEOUT_STEPS)
    return () => cancel()
  }
}
