import { type Cancel, type Clock, DamageError, messageOf } from '@rangewave/protocol'

/** A write's time is counted in steps, so that a stall of the whole process is not blamed on the disk. */
const TIMEOUT_STEPS = 30

/** Runs a store's writes. After one has failed or hung, or damage was found, no more start and none is reported done. */
export class DiskWatch {
  isStopped = false
  private readonly underWay = new Set<{ steps: number }>()
  /** One timer serves every write, and lapses when a step finds none. */
  private timer: Cancel | undefined
  private hasHung = false
  private onIdle: (() => void) | undefined

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly onFailure: (error: Error) => void,
  ) {}

  run(write: () => Promise<unknown>, done: () => void): void {
    if (this.isStopped) return
    const watched = { steps: 0 }
    this.underWay.add(watched)
    this.timer ??= this.clock.after(this.timeoutMs / TIMEOUT_STEPS, () => this.step())
    const end = (next: () => void): void => {
      this.underWay.delete(watched)
      if (!this.isStopped) next()
      if (this.underWay.size === 0) this.onIdle?.()
    }
    write().then(
      () => end(done),
      (error: unknown) => end(() => this.fail(error)),
    )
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
    if (this.underWay.size > 0 && !this.hasHung) await new Promise<void>((resolve) => (this.onIdle = resolve))
    this.timer?.()
    return !this.hasHung
  }

  private step(): void {
    this.timer = undefined
    for (const watched of this.underWay) this.hasHung ||= ++watched.steps >= TIMEOUT_STEPS
    if (this.hasHung) {
      this.fail(`it has not ended in ${this.timeoutMs / 1000} s`)
      this.onIdle?.()
    } else if (this.underWay.size > 0) this.timer = this.clock.after(this.timeoutMs / TIMEOUT_STEPS, () => this.step())
  }
}
