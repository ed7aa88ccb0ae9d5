import { type HardState, LogEntry, type LogChange, type LogPosition } from '@rangewave/protocol'
import { entryKey, hardStateKey, KEYS } from '../store/layout.js'
import { ReplicaRecord, StoredHardState } from '../store/replica-record.js'
import type { Store } from '../store/store.js'
import type { Wal } from '../store/wal.js'

/** One replica's Raft state on disk. Entries and votes go to the write-ahead log, and its record to the store. */
export class RaftStorage {
  private lastIndex: number
  /** False for a new replica until the store has synced it. Until then a restart would not look for its entries. */
  private isStored = true

  constructor(
    private readonly store: Store,
    private readonly rangeId: string,
    readonly record: ReplicaRecord,
  ) {
    this.lastIndex = record.base.index
  }

  /** Stores a new replica, whose contents are in its space. */
  create(): void {
    this.isStored = false
    this.saveRecord()
    this.store.whenSynced(() => (this.isStored = true))
  }

  /** Takes the replica's last vote from the log, and gives its entries. */
  restore(): LogEntry[] {
    const { wal } = this.store
    const { space } = this.record
    const hardState = wal.restore(hardStateKey(space))
    if (hardState) this.keepInRecord(StoredHardState.decode(hardState))
    const entries: LogEntry[] = []
    for (let entry; (entry = wal.restore(entryKey(space, this.lastIndex + 1))); this.lastIndex++) {
      entries.push(LogEntry.decode(entry))
    }
    return entries
  }

  /** Calls back, never at once, when all that was saved so far would survive a crash. */
  whenSynced(log: Pick<Wal, 'whenSynced'>, action: () => void): void {
    if (this.isStored) log.whenSynced(action)
    else this.store.whenSynced(() => log.whenSynced(action))
  }

  saveHardState(hardState: HardState): void {
    this.store.wal.put(hardStateKey(this.record.space), StoredHardState.encode(hardState))
    this.keepInRecord(hardState)
  }

  saveEntries({ firstIndex, entries, staleIndex }: LogChange): void {
    const { wal } = this.store
    const { space } = this.record
    let index = firstIndex
    for (const entry of entries) wal.put(entryKey(space, index++), LogEntry.encode(entry))
    this.lastIndex = index - 1
    while (index <= staleIndex) wal.delete(entryKey(space, index++))
  }

  cut(base: LogPosition): void {
    this.releaseThrough(base.index)
    this.record.base = base
    this.saveRecord()
  }

  /** Called in the tick in which the record is deleted or replaced. */
  discard(): void {
    this.releaseThrough(this.lastIndex)
  }

  saveRecord(): void {
    this.store.put(KEYS.replicas + this.rangeId, ReplicaRecord.encode(this.record))
  }

  /** The log need keep a vote only until the store's next batch. */
  private keepInRecord(hardState: HardState): void {
    this.record.hardState = hardState
    this.saveRecord()
    this.store.wal.release(hardStateKey(this.record.space))
  }

  private releaseThrough(lastIndex: number): void {
    const { space, base } = this.record
    for (let index = base.index + 1; index <= lastIndex; index++) this.store.wal.release(entryKey(space, index))
  }
}
