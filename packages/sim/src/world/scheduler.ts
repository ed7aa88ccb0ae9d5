import { type Cancel, invariant } from '@rangewave/protocol'
import { Heap } from './heap.js'

/** Whether a process's events may run. */
export interface ProcessState {
  alive: boolean
  stalledUntilMs: number
}

interface Event {
  /** Later than `dueMs` once a stall has put it off. */
  atMs: number
  readonly dueMs: number
  readonly order: number
  readonly processState: ProcessState | undefined
  /** Gone once cancelled. The event itself leaves the heap when its time comes. */
  action: (() => void) | undefined
}

const EVENTS_PER_YIELD = 8192
const EVENTS_PER_INSTANT_MAX = 2_000_000

function before(a: Event, b: Event): boolean {
  if (a.atMs !== b.atMs) return a.atMs < b.atMs
  return a.dueMs !== b.dueMs ? a.dueMs < b.dueMs : a.order < b.order
}

/** Virtual time: runs one event, lets every promise that it woke settle, and jumps to the next. */
export class Scheduler {
  nowMs = 0
  private readonly events = new Heap(before)
  private scheduled = 0
  private eventsThisInstant = 0
  private running = false

  after(delayMs: number, action: () => void, processState?: ProcessState): Cancel {
    return this.at(this.nowMs + delayMs, action, processState)
  }

  at(timeMs: number, action: () => void, processState?: ProcessState): Cancel {
    invariant(!Number.isNaN(timeMs), 'a delay is a number')
    const dueMs = Math.max(this.nowMs, timeMs)
    const event: Event = { atMs: dueMs, dueMs, order: this.scheduled++, processState, action }
    this.events.push(event)
    return () => {
      event.action = undefined
    }
  }

  async run<T>(main: () => Promise<T>, limitMs: number): Promise<T> {
    invariant(!this.running, 'a world has one run at a time')
    this.running = true
    const failures: unknown[] = []
    const rejections: unknown[] = []
    const fail = (error: unknown): void => void failures.push(error)
    let result: { value: T } | undefined
    const blame = (error: unknown): void => void rejections.push(error)
    process.on('unhandledRejection', blame)
    try {
      const deadlineMs = this.nowMs + limitMs
      const done = (): boolean => result !== undefined || failures.length + rejections.length > 0
      main().then((value) => (result = { value }), fail)
      do {
        await this.burst(done, deadlineMs, fail)
        // Node reports unhandled rejections, and runs real timers, only once it gets its loop back.
        await new Promise(setImmediate)
      } while (!done())
    } finally {
      process.off('unhandledRejection', blame)
      this.running = false
    }
    // Node reports a rejection late, so it is likelier the cause than a deadlock that was noticed first.
    failures.unshift(...rejections)
    if (result === undefined || failures.length > 0) throw failures[0]
    return result.value
  }

  /** A tick queued from a microtask runs when no microtask is left, and costs no turn of Node's loop. */
  private burst(done: () => boolean, deadlineMs: number, fail: (error: unknown) => void): Promise<void> {
    return new Promise((resolve) => {
      const settled = Promise.resolve()
      let left = EVENTS_PER_YIELD
      const queueStep = (): void => process.nextTick(step)
      const step = (): void => {
        if (left-- === 0 || done()) return resolve()
        try {
          this.takeNext(deadlineMs)()
        } catch (error) {
          fail(error)
        }
        void settled.then(queueStep)
      }
      void settled.then(queueStep)
    })
  }

  private takeNext(deadlineMs: number): () => void {
    for (let event = this.events.peek(); event; event = this.events.peek()) {
      const { action, processState, atMs } = event
      if (!action || processState?.alive === false) {
        this.events.removeFirst()
        continue
      }
      if (atMs > deadlineMs) throw new Error(`the run passed its virtual time limit at ${Math.round(deadlineMs)} ms`)
      this.events.removeFirst()
      if (processState && processState.stalledUntilMs > atMs) {
        event.atMs = processState.stalledUntilMs
        this.events.push(event)
        continue
      }
      this.advance(atMs)
      return action
    }
    throw new Error(`deadlock at ${Math.round(this.nowMs)} ms: the run is waiting, and no event is left`)
  }

  private advance(atMs: number): void {
    this.eventsThisInstant = atMs === this.nowMs ? this.eventsThisInstant + 1 : 0
    if (this.eventsThisInstant > EVENTS_PER_INSTANT_MAX) {
      throw new Error(`livelock at ${Math.round(atMs)} ms: events keep causing events, and no time passes`)
    }
    this.nowMs = atMs
  }
}
