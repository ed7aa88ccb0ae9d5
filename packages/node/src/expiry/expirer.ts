/**
 * A primary's part in expiry (protocol's state-machine/expiry.ts). It logs a tick as each deadline comes, which hides the rows.
 * It then reaps them, at a pace that all of the peer's ranges share, so that a reap which is behind delays no tick.
 */
import { clockOf, Condvar, indexedDeadlineMs, type Key, pagesOf, REAP_KEYS_MAX } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { RunChore } from '../replica/chores.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import { Deadlines } from './deadlines.js'
import { ReapPace } from './reap-pace.js'

/** Deadlines that lie closer together share a tick. */
const TICK_GAP_MS = 50

/**
 * A range that restarts loses the time since its last tick. So it ticks after this share of the wait for its next deadline,
 * within these bounds.
 */
const IDLE_TICKS = { share: 0.05, minMs: 1000, maxMs: 30_000 }

export function expireRows(context: PeerContext, replicas: LocalReplicas): void {
  const pace = new ReapPace(context)
  const expirerOf = replicas.perPrimary((primary): Expirer => new Expirer(context, primary, pace, reap))
  const reap: RunChore = replicas.chores.add((primary) => expirerOf(primary).reap())

  replicas.chores.add((primary) => {
    const { locks, history } = primary.replica.range
    const isDue = Math.min(locks.soonestMs, history.watches.soonestMs) <= primary.clock.nowMs()
    return isDue ? primary.submit({ type: 'sweep' }) : undefined
  })
}

class Expirer {
  private readonly deadlines: Deadlines
  private readonly rescheduled: Condvar
  /** The first deadline that no tick has reached, if ticks have begun. */
  private nextMs: number | undefined
  /** A deadline may have been reached since the last reap. */
  private hasDue = false
  private isReadingIndex = false

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
    private readonly pace: ReapPace,
    private readonly runReap: RunChore,
  ) {
    const { rows, state } = primary.replica.range
    this.deadlines = new Deadlines(context.tunables.deadlinesKeptMax)
    this.rescheduled = new Condvar(context.ports.clock)
    rows.onDeadline = (key, deadlineMs) => this.note(key, deadlineMs)
    primary.signal.addEventListener('abort', () => (rows.onDeadline = undefined))
    if (!state.expiring) return
    this.deadlines.horizonMs = -Infinity
    this.hasDue = true
    this.startTicks()
  }

  reap(): Promise<void> | undefined {
    const { rows } = this.primary.replica.range
    return this.hasDue ? this.reapDue().finally(() => (rows.isReapBehind = false)) : undefined
  }

  private note(key: Key, deadlineMs: number | undefined): void {
    this.deadlines.set(key, deadlineMs)
    if (deadlineMs === undefined) return
    this.pace.inflow.add(1)
    if (deadlineMs <= clockOf(this.primary.state)) this.hasDue = true
    if (this.nextMs === undefined) this.startTicks()
    else if (deadlineMs < this.nextMs && deadlineMs > clockOf(this.primary.state)) {
      this.nextMs = deadlineMs
      this.rescheduled.notifyAll()
    }
  }

  private startTicks(): void {
    this.nextMs = -Infinity
    this.context.tasks.spawn(async () => {
      while (!this.primary.signal.aborted) await this.tickWhenDue()
    })
  }

  private async tickWhenDue(): Promise<void> {
    const { primary } = this
    const { state, clock, signal } = primary
    const lastMs = clockOf(state)
    this.nextMs = this.isReadingIndex ? lastMs : this.deadlines.nextAfter(lastMs)
    for (let waitMs; (waitMs = tickTimeMs(lastMs, this.nextMs) - clock.nowMs()) > 0;)
      await this.rescheduled.wait(Math.min(waitMs + 1, IDLE_TICKS.maxMs), signal)
    // Any other command brings a tick too.
    if (clockOf(state) < tickTimeMs(lastMs, this.nextMs)) {
      await primary.submit({ type: 'sweep' })
      // A failover loses the time that followers took to apply the tick, so they do not wait for the next heartbeat to hear of it.
      if (clockOf(state) - lastMs >= IDLE_TICKS.minMs) primary.broadcastHeartbeat()
    }

    this.hasDue ||= this.nextMs <= clockOf(state)
    this.runReap(primary)
  }

  private async reapDue(): Promise<void> {
    const { deadlines, primary } = this
    this.hasDue = false
    await this.reapKeys(deadlines.takeDue(clockOf(primary.state)))
    if (deadlines.horizonMs > clockOf(primary.state)) return
    deadlines.horizonMs = Infinity
    this.isReadingIndex = true
    for await (const page of pagesOf(primary.replica.range.rows.scanDeadlines(primary.state))) {
      const due: Key[] = []
      for (const [key, indexed] of page) {
        const deadlineMs = indexedDeadlineMs(indexed)
        if (deadlineMs <= clockOf(primary.state)) due.push(key)
        else deadlines.offer(key, deadlineMs)
      }
      await this.reapKeys(due)
      if (primary.signal.aborted) return
    }
    this.isReadingIndex = false
  }

  /** A row that turns out to be live is noted again as the command is applied. */
  private async reapKeys(keys: readonly Key[]): Promise<void> {
    this.primary.replica.range.rows.isReapBehind ||= keys.length > 2 * REAP_KEYS_MAX
    for (let start = 0; start < keys.length; start += REAP_KEYS_MAX) {
      const lot = keys.slice(start, start + REAP_KEYS_MAX)
      await this.pace.run(lot.length, this.primary.signal, () => this.primary.submit({ type: 'reap', keys: lot }))
      this.context.ports.log.debug({ range: this.primary.replica.id, keys: lot.length }, 'reaped expired rows')
    }
  }
}

/** When the tick after the one at `lastMs` is due, if the next deadline is at `nextMs`. */
function tickTimeMs(lastMs: number, nextMs: number): number {
  if (nextMs === Infinity) return Infinity
  const { share, minMs, maxMs } = IDLE_TICKS
  const idleMs = Math.min(Math.max(share * (nextMs - lastMs), minMs), maxMs)
  return Math.min(Math.max(nextMs, lastMs + TICK_GAP_MS), lastMs + idleMs)
}
