import type { Clock } from '@rangewave/protocol'
import type { ProcessState, Scheduler } from './scheduler.js'

const EPOCH_MS = Date.UTC(2026, 0, 1)

/** A process's view of virtual time: `offsetMs` ahead of it, and running at `rate` times its speed. */
export function simClock(scheduler: Scheduler, processState: ProcessState, offsetMs: number, rate: number): Clock {
  const bootMs = scheduler.nowMs
  const originMs = EPOCH_MS + bootMs + offsetMs
  return {
    now: () => originMs + (scheduler.nowMs - bootMs) * rate,
    after: (delayMs, action) => scheduler.after(delayMs / rate, action, processState),
    soon: (action) => void scheduler.after(0, action, processState),
  }
}
