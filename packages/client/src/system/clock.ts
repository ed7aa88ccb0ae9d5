import type { Clock } from '@rangewave/protocol'

/** A longer delay would overflow Node's timers, which then fire at once. */
export const DELAY_MS_MAX = 2 ** 31 - 1

/** Node counts in whole milliseconds. With this margin a timer seldom fires early, and has to wake the process again. */
const MARGIN_MS = 0.75

const originMs = performance.timeOrigin

/** The machine's clock. It counts on from the start of the process, so setting the date does not move it. */
export const systemClock: Clock = clockOn((wake, delayMs) => setTimeout(wake, delayMs))

/** The same clock, with timers that do not keep the process alive. */
export const unrefClock: Clock = clockOn((wake, delayMs) => setTimeout(wake, delayMs).unref())

function clockOn(setTimer: (wake: () => void, delayMs: number) => NodeJS.Timeout): Clock {
  return {
    now: () => originMs + performance.now(),
    date: () => Date.now(),
    after(delayMs, action) {
      const dueMs = performance.now() + delayMs
      const wait = (leftMs: number): NodeJS.Timeout =>
        setTimer(wake, Math.min(Math.max(Math.ceil(leftMs + MARGIN_MS), 0), DELAY_MS_MAX))
      const wake = (): void => {
        const leftMs = dueMs - performance.now()
        if (leftMs > 0) timer = wait(leftMs)
        else action()
      }
      let timer = wait(delayMs)
      return () => clearTimeout(timer)
    },
    soon(action) {
      setImmediate(action)
    },
  }
}
