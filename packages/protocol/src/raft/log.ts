import { invariant } from '../base/errors.js'
import type { Membership } from './membership.js'
import type { LogEntry } from './messages.js'

export interface LogPosition {
  index: number
  term: number
}

/** What the disk needs to catch up with the log: `entries` from `firstIndex` on, and nothing up to `staleIndex`. */
export interface LogChange {
  firstIndex: number
  entries: LogEntry[]
  staleIndex: number
}

/** Stands for an entry's cost in memory, so that a bound on bytes also bounds the number of entries. */
const ENTRY_OVERHEAD_BYTES = 512

/** The entries after `base`, all in memory. What came before is in the state machine. */
export class RaftLog {
  private entries: LogEntry[] = []
  /** A running total of bytes: one value for `base`, and one for each entry. */
  private totals: number[] = [0]
  /** Never empty, oldest first. The first is committed. */
  private memberships: { index: number; membership: Membership }[]
  private unsavedIndex: number
  private savedLastIndex: number

  constructor(
    public base: LogPosition,
    entries: readonly LogEntry[],
    applied: { index: number; membership: Membership },
  ) {
    this.memberships = [applied]
    for (const entry of entries) this.append(entry)
    this.savedLastIndex = this.lastIndex
    this.unsavedIndex = this.lastIndex + 1
  }

  get lastIndex(): number {
    return this.base.index + this.entries.length
  }

  get lastTerm(): number {
    return this.entries.at(-1)?.term ?? this.base.term
  }

  /** The newest membership in the log, committed or not, with the index at or before which it was logged. */
  get latest(): { index: number; membership: Membership } {
    const latest = this.memberships.at(-1)
    invariant(latest, 'a log has a membership')
    return latest
  }

  termAt(index: number): number | undefined {
    return index === this.base.index ? this.base.term : this.entries[index - this.base.index - 1]?.term
  }

  entryAt(index: number): LogEntry {
    const entry = this.entries[index - this.base.index - 1]
    invariant(entry, 'an entry that is read is in the log')
    return entry
  }

  /** The size of the entries after `afterIndex`, up to and with `lastIndex`. */
  bytesBetween(afterIndex: number, lastIndex: number): number {
    const total = (index: number): number => this.totals[Math.max(0, index - this.base.index)] ?? 0
    return total(lastIndex) - total(afterIndex)
  }

  /** At least one entry, if there is one. */
  read(firstIndex: number, bytesMax: number): LogEntry[] {
    let lastIndex = Math.min(firstIndex, this.lastIndex)
    while (lastIndex < this.lastIndex && this.bytesBetween(firstIndex - 1, lastIndex + 1) <= bytesMax) lastIndex++
    return this.entries.slice(firstIndex - this.base.index - 1, lastIndex - this.base.index)
  }

  append(entry: LogEntry): void {
    const bytes = entry.commands.reduce((sum, command) => sum + command.length, ENTRY_OVERHEAD_BYTES)
    this.totals.push((this.totals.at(-1) ?? 0) + bytes)
    this.entries.push(entry)
    if (entry.membership && this.lastIndex > this.latest.index) {
      this.memberships.push({ index: this.lastIndex, membership: entry.membership })
    }
  }

  /** Drops a tail that conflicts with the leader's log. */
  truncateFrom(index: number): void {
    this.entries.length = index - this.base.index - 1
    this.totals.length = this.entries.length + 1
    this.memberships = this.memberships.filter((each) => each.index < index)
    this.unsavedIndex = Math.min(this.unsavedIndex, index)
  }

  /** Drops a head that has been applied. */
  cutThrough(index: number): void {
    const term = this.termAt(index)
    invariant(term !== undefined && index < this.unsavedIndex, 'the log is cut at a saved entry')
    this.entries = this.entries.slice(index - this.base.index)
    this.totals = this.totals.slice(index - this.base.index)
    this.memberships = this.memberships.slice(
      Math.max(
        0,
        this.memberships.findLastIndex((at) => at.index <= index),
      ),
    )
    this.base = { index, term }
  }

  takeChange(): LogChange | undefined {
    if (this.unsavedIndex > this.lastIndex) return undefined
    const entries = this.entries.slice(this.unsavedIndex - this.base.index - 1)
    const change = { firstIndex: this.unsavedIndex, entries, staleIndex: this.savedLastIndex }
    this.savedLastIndex = this.lastIndex
    this.unsavedIndex = this.lastIndex + 1
    return change
  }
}
