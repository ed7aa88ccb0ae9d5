import { ignoreExpected, RangewaveError } from './errors.js'
import type { Ports } from './ports.js'
import { jittered } from './random.js'
import { sleep } from './waiting.js'

/** A peer's background work. An expected failure ends one run of a task; any other stops the peer. */
export class Tasks {
  private readonly controller = new AbortController()
  readonly signal: AbortSignal = this.controller.signal

  private readonly phaseMs: number

  constructor(
    private readonly ports: Ports,
    private readonly tickMs: number,
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.phaseMs = ports.random() * tickMs
  }

  /**
   * Rounds a delay so that it ends on one of this peer's ticks. Wake-ups are most of an idle peer's CPU time, so
   * periodic tasks share them.
   */
  alignToTick(delayMs: number): number {
    const { ports, tickMs, phaseMs } = this
    if (delayMs < tickMs) return delayMs
    const dueMs = ports.clock.now() + delayMs - phaseMs
    return delayMs + Math.round(dueMs / tickMs) * tickMs - dueMs
  }

  spawn(work: () => Promise<unknown>): void {
    void this.run(work)
  }

  /** Runs `work` now and then again after each pause, until the signal fires. */
  repeat(pauseMs: number, signal: AbortSignal, work: () => Promise<unknown> | void): void {
    const { clock, random } = this.ports
    this.loop(signal, work, () => sleep(clock, this.alignToTick(jittered(random, pauseMs)), signal))
  }

  /** Like `repeat`, with a pause of the caller's making. */
  loop(signal: AbortSignal, work: () => Promise<unknown> | void, pause: () => Promise<void>): void {
    this.spawn(async () => {
      while (!signal.aborted && !this.signal.aborted) {
        await this.run(work)
        await pause().catch(ignoreExpected)
      }
    })
  }

  /** Runs a step that must not fail halfway. Any error from it, expected or not, stops the peer. */
  guard(step: () => void): void {
    if (this.signal.aborted) return
    try {
      step()
    } catch (error) {
      this.fail(error)
    }
  }

  fail(error: unknown): void {
    if (!this.signal.aborted) this.onFailure(error)
  }

  stop(): void {
    this.controller.abort()
  }

  private async run(work: () => Promise<unknown> | void): Promise<void> {
    try {
      await work()
    } catch (error) {
      if (error instanceof RangewaveError) this.ports.log.debug({ cause: error.message }, 'a task gave up')
      else this.fail(error)
    }
  }
}
