import {
  type HardState,
  LogEntry,
  type Infer,
  invariant,
  type LogChange,
  type LogPosition,
  prefixed,
  readAll,
  schema,
  type Table,
} from '@rangewave/protocol'
import { KEYS, logPrefix } from '../store/layout.js'

const { message, string, uint32, double } = schema

export const ReplicaRecord = message('ReplicaRecord', {
  space: [1, string],
  replicaId: [2, uint32],
  hardState: [3, message('HardState', { term: [1, double], votedFor: [2, uint32] })],
  /** The log holds the entries after this one. */
  base: [4, message('LogPosition', { index: [1, double], term: [2, double] })],
  /** This peer's generation when the replica was created. Later recoveries may fence it. */
  generation: [5, double, 'optional'],
  /** Set once it may never vote or serve again: the generation of the recovery that gave its range up, or `FENCED_HERE`. */
  fencedBy: [6, double, 'optional'],
})
export type ReplicaRecord = Infer<typeof ReplicaRecord>

/** One replica's Raft state on disk. */
export class RaftStorage {
  private readonly entries: Table

  constructor(
    private readonly store: Table,
    private readonly rangeId: string,
    readonly record: ReplicaRecord,
  ) {
    this.entries = prefixed(store, logPrefix(record.space))
  }

  async readEntries(): Promise<LogEntry[]> {
    return (await readAll(this.entries)).map(([key, entry], offset) => {
      invariant(key === entryKey(this.record.base.index + 1 + offset), 'a stored log has no holes')
      return LogEntry.decode(entry)
    })
  }

  saveHardState(hardState: HardState): void {
    this.record.hardState = hardState
    this.saveRecord()
  }

  saveEntries({ firstIndex, entries, staleIndex }: LogChange): void {
    let index = firstIndex
    for (const entry of entries) this.entries.put(entryKey(index++), LogEntry.encode(entry))
    while (index <= staleIndex) this.entries.delete(entryKey(index++))
  }

  cut(base: LogPosition): void {
    for (let index = this.record.base.index + 1; index <= base.index; index++) this.entries.delete(entryKey(index))
    this.record.base = base
    this.saveRecord()
  }

  saveRecord(): void {
    this.store.put(KEYS.replicas + this.rangeId, ReplicaRecord.encode(this.record))
  }
}

function entryKey(index: number): string {
  return index.toString(36).padStart(11, '0')
}
