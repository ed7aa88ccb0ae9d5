import { compareKeys } from '../base/keys.js'
import { double, type Infer, message, type Shape, string, uint32 } from '../wire/schema.js'
import type { RangeState } from './state.js'
import { prefixed, readAll, type Table } from './table.js'

/** Writes that one client may have in flight. */
export const SLOTS_MAX = 256

/**
 * Names one write through all its attempts. A client has one write in a slot at a time, with rising sequence numbers,
 * so the last result of each slot is all that a range needs to remember.
 */
export const ticket = {
  client: [1, string],
  slot: [2, uint32],
  sequence: [3, double],
  stampMs: [4, double],
} as const

export type Ticket = Shape<typeof ticket>

export const RetryRecord = message('RetryRecord', {
  client: [1, string],
  /** The latest stamp of any write recorded here. */
  stampMs: [2, double],
  /** By slot. */
  sequences: [3, double, 'repeated'],
  results: [4, double, 'repeated'],
})
export type RetryRecord = Infer<typeof RetryRecord>

/**
 * Makes a retried write take effect once, like Raft's client sessions. Dropping a record raises the range's horizon
 * past all of its stamps.
 */
export class RetryRecords {
  private readonly records = new Map<string, RetryRecord>()
  private readonly unsaved = new Set<RetryRecord>()
  private readonly table: Table

  constructor(
    table: Table,
    private readonly state: RangeState,
  ) {
    this.table = prefixed(table, 'c')
  }

  async load(): Promise<void> {
    for (const [client, record] of await readAll(this.table)) this.records.set(client, RetryRecord.decode(record))
  }

  /** The result of an earlier attempt, or `new` if there surely was none, or `forgotten` if there may have been. */
  recall({ client, slot, sequence, stampMs }: Ticket): number | 'new' | 'forgotten' {
    const record = this.records.get(client)
    const last = record?.sequences[slot] ?? 0
    if (sequence === last) return record?.results[slot] ?? 'forgotten'
    return sequence < last || stampMs <= this.state.horizonMs ? 'forgotten' : 'new'
  }

  remember({ client, slot, sequence, stampMs }: Ticket, result: number): void {
    let record = this.records.get(client)
    if (!record) this.records.set(client, (record = { client, stampMs, sequences: [], results: [] }))
    while (record.sequences.length <= slot) {
      record.sequences.push(0)
      record.results.push(0)
    }
    if (sequence > (record.sequences[slot] ?? 0)) {
      record.sequences[slot] = sequence
      record.results[slot] = result
    }
    record.stampMs = Math.max(record.stampMs, stampMs)
    this.unsaved.add(record)
  }

  /** In the same order on every replica. */
  all(): RetryRecord[] {
    return [...this.records.values()].sort((a, b) => compareKeys(a.client, b.client))
  }

  /** Takes in the records that came with a piece. */
  merge(records: readonly RetryRecord[], horizonMs: number): void {
    this.state.horizonMs = Math.max(this.state.horizonMs, horizonMs)
    for (const { client, stampMs, sequences, results } of records) {
      sequences.forEach((sequence, slot) => this.remember({ client, slot, sequence, stampMs }, results[slot] ?? 0))
    }
  }

  /** The stamp up to which records should go, to keep only `clientsMax` and none older than `oldestMs`. */
  expiryMs(oldestMs: number, clientsMax: number): number | undefined {
    const stamps = [...this.records.values()].map((record) => record.stampMs).sort((a, b) => b - a)
    return stamps.find((stampMs, newer) => stampMs < oldestMs || newer >= clientsMax)
  }

  expire(throughMs: number): void {
    for (const record of this.records.values()) {
      if (record.stampMs > throughMs) continue
      this.state.horizonMs = Math.max(this.state.horizonMs, record.stampMs)
      this.records.delete(record.client)
      this.unsaved.delete(record)
      this.table.delete(record.client)
    }
  }

  save(): void {
    for (const record of this.unsaved) this.table.put(record.client, RetryRecord.encode(record))
    this.unsaved.clear()
  }
}
