import { invariant } from '../base/errors.js'
import type { Key } from '../base/keys.js'
import { Locks } from '../lock/locks.js'
import { Entries } from '../range/entries.js'
import { RetryRecords } from '../range/retry-records.js'
import { RecentSpans } from '../range/recent-spans.js'
import { Rows } from '../range/rows.js'
import { RangeState } from '../range/state.js'
import type { RangeTable } from '../range/table.js'
import { Commits } from '../transaction/commits.js'
import { History } from '../watch/history.js'
import { bool, double, message } from '../wire/schema.js'
import { Piece } from './commands.js'

const STATE_KEY = 's'
const COUNTERS_KEY = 'n'
const OUTBOX_KEY = 'o'

/** The part of the state that data commands change. When it is stored, it is newer than the stored state. */
const Counters = message('Counters', {
  applied: [1, double],
  version: [2, double],
  keys: [3, double],
  bytes: [4, double],
  clockMs: [5, double, 'optional'],
  expiring: [6, bool, 'optional'],
  entryBytes: [7, double, 'optional'],
})

/** A range's replicated state. It lives in one table, which is the same on every replica at the same log index. */
export class RangeContents {
  readonly rows: Rows
  readonly entries: Entries
  readonly retries: RetryRecords
  readonly commits: Commits
  readonly locks: Locks
  readonly history: History
  /** An absent key has no version, so only this can tell that it was absent all along, and not put and deleted again. */
  readonly deletions = new RecentSpans()
  /** The right half, from when a split is applied until the host takes it. */
  splitOff: RangeContents | undefined
  /** Told just before a write or a reap replaces a row. No command depends on it. */
  onReplace: ((key: Key) => void) | undefined

  constructor(
    readonly table: RangeTable,
    readonly state: RangeState,
  ) {
    this.rows = new Rows(table, state)
    this.entries = new Entries(table, state)
    this.retries = new RetryRecords(table, state)
    this.commits = new Commits(table)
    this.locks = new Locks(table, state)
    this.history = new History(table)
  }

  static async load(table: RangeTable): Promise<RangeContents> {
    const state = table.get(STATE_KEY)
    const counters = table.get(COUNTERS_KEY)
    invariant(state, 'a replica has its range state')
    const contents = new RangeContents(
      table,
      Object.assign(RangeState.decode(state), counters && Counters.decode(counters)),
    )
    await contents.retries.load()
    await contents.commits.load()
    await contents.locks.load()
    await contents.history.load()
    return contents
  }

  readOutbox(): Piece | undefined {
    const piece = this.table.get(OUTBOX_KEY)
    return piece && Piece.decode(piece)
  }

  writeOutbox(piece: Piece | undefined): void {
    if (piece) this.table.put(OUTBOX_KEY, Piece.encode(piece))
    else this.table.delete(OUTBOX_KEY)
  }

  /** Writes what is kept in memory. It must reach the disk together with the changes that came before it. */
  save(): void {
    this.retries.save()
    this.history.save()
    this.table.put(STATE_KEY, RangeState.encode(this.state))
    this.table.delete(COUNTERS_KEY)
  }

  /** Replaces `save` after data commands, and writes far less. */
  saveCounters(): void {
    if (this.state.splitting) return this.save()
    this.retries.save()
    this.history.save()
    this.table.put(COUNTERS_KEY, Counters.encode(this.state))
  }
}
