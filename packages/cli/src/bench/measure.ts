import { createHistogram } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { RangewaveError } from '@rangewave/protocol'

export interface Pace {
  durationMs: number
  /** The most operations at once. With no `rate`, that many are always in flight. */
  inFlight: number
  /** Operations per second. Latency then counts from when each was due, so a stall is not hidden. */
  rate?: number | undefined
  signal?: AbortSignal
  onProgress?: (operations: number, elapsedMs: number) => void
}

export interface Measurement {
  operations: number
  errors: number
  perSecond: number
  p50Ms: number
  p99Ms: number
  maxMs: number
}

/** Repeats an operation, and measures those that succeed. A `RangewaveError` is counted, and any other is thrown. */
export async function measure(operation: () => Promise<unknown>, pace: Pace): Promise<Measurement> {
  const { durationMs, inFlight, rate, signal, onProgress } = pace
  const microseconds = createHistogram()
  const startMs = performance.now()
  let [started, operations, errors] = [0, 0, 0]

  async function work(): Promise<void> {
    for (let nowMs = performance.now(); nowMs - startMs < durationMs && !signal?.aborted;) {
      const dueMs = rate === undefined ? nowMs : startMs + (1000 * started++) / rate
      if (dueMs - startMs >= durationMs) return
      if (dueMs > nowMs) await sleep(dueMs - nowMs)
      const beganMs = rate === undefined ? nowMs : Math.min(dueMs, performance.now())
      try {
        await operation()
        nowMs = performance.now()
        microseconds.record(Math.max(1, Math.round(1000 * (nowMs - beganMs))))
        operations++
      } catch (error) {
        if (!(error instanceof RangewaveError)) throw error
        nowMs = performance.now()
        errors++
      }
      onProgress?.(operations, nowMs - startMs)
    }
  }

  await Promise.all(Array.from({ length: inFlight }, work))
  const elapsedMs = Math.max(performance.now() - startMs, signal?.aborted ? 0 : durationMs)
  const at = (percent: number): number => (operations > 0 ? microseconds.percentile(percent) / 1000 : 0)
  return {
    operations,
    errors,
    perSecond: (1000 * operations) / elapsedMs,
    p50Ms: at(50),
    p99Ms: at(99),
    maxMs: at(100),
  }
}
