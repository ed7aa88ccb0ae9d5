import { RangewaveError } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from './primary.js'

/** One run of periodic work for one primary. It should give no promise when it has nothing to do. */
type Work = (primary: Primary) => Promise<unknown> | undefined

/** Runs a chore now, for one primary or for all, unless it is still running for that one. */
export type RunChore = (primary?: Primary) => void

/** The primaries' periodic work, in one pass for the whole peer. A timer for each would keep an idle peer busy. */
export class Chores {
  private readonly all: ((primary: Primary) => void)[] = []
  private readonly primaries = new Set<Primary>()

  constructor(private readonly context: PeerContext) {
    const { tasks, tunables } = context
    tasks.repeat(tunables.maintenanceMs, tasks.signal, () => this.primaries.forEach((each) => this.runAll(each)))
  }

  /** `work` runs as a replica becomes primary, and then in every pass. */
  add(work: Work): RunChore {
    const running = new WeakSet<Primary>()
    const runFor = (primary: Primary): void => {
      if (running.has(primary) || !this.primaries.has(primary)) return
      try {
        const promise = work(primary)
        if (!promise) return
        running.add(primary)
        this.context.tasks.spawn(() => promise.finally(() => running.delete(primary)))
      } catch (error) {
        if (!(error instanceof RangewaveError)) this.context.tasks.fail(error)
      }
    }
    this.all.push(runFor)
    return (primary) => (primary ? runFor(primary) : this.primaries.forEach(runFor))
  }

  welcome(primary: Primary): void {
    this.primaries.add(primary)
    primary.signal.addEventListener('abort', () => this.primaries.delete(primary))
    this.runAll(primary)
  }

  private runAll(primary: Primary): void {
    for (const run of this.all) run(primary)
  }
}
