import { type Cancel, ignoreExpected, type Key } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Past this, suspects are left to queries and `check`. */
const SUSPECTS_MAX = 200_000

/** Removals gather for this share of a maintenance period, since each request of them costs a round of replication. */
const SWEEP_IN_PERIODS = 1 / 2

/** By the row's key, the keys of its entries that may be stale. */
export type SuspectsByRow = Map<Key, Set<Key>>

/** Gathers a primary's suspects, and hands them to one sweep at a time. */
export class Suspects {
  private byRow: SuspectsByRow = new Map()
  private count = 0
  private timer: Cancel | undefined

  constructor(
    private readonly context: PeerContext,
    private readonly signal: AbortSignal,
    private readonly sweep: (suspects: SuspectsByRow) => Promise<void>,
  ) {}

  add(key: Key, entryKeys: Iterable<Key>): void {
    for (const entryKey of entryKeys) {
      if (this.count >= SUSPECTS_MAX) return
      const known = this.byRow.get(key) ?? new Set()
      this.count -= known.size
      this.count += known.add(entryKey).size
      this.byRow.set(key, known)
      this.sweepSoon()
    }
  }

  private sweepSoon(): void {
    if (this.signal.aborted) return
    const { ports, tunables, tasks } = this.context
    const delayMs = SWEEP_IN_PERIODS * tunables.maintenanceMs
    this.timer ??= ports.clock.after(delayMs, () => tasks.spawn(() => this.sweepNow()))
  }

  private async sweepNow(): Promise<void> {
    if (this.signal.aborted) return
    const { byRow } = this
    this.byRow = new Map()
    this.count = 0
    await this.sweep(byRow).catch(ignoreExpected)
    this.timer = undefined
    if (this.byRow.size > 0) this.sweepSoon()
  }
}
