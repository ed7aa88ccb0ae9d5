import { compareKeys } from '../base/keys.js'
import { bytes, double, type Infer, message, NO_BYTES, type Shape, string, uint32 } from '../wire/schema.js'
import type { RangeState } from './state.js'
import { prefixed, readAll, type Table } from './table.js'

/** Writes that one client may have in flight. */
export const SLOTS_MAX = 256

/** A client's write batches have slots of their own, under its id with this added. */
export const BATCH_CLIENT_SUFFIX = '+'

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
  /**
   * What a result alone does not say: the outcomes of a write batch's calls, a counter's value, or which condition failed.
   * Most are empty, and the list ends at the last slot that has had any.
   */
  outcomes: [5, bytes, 'repeated'],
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

  /** For a ticket whose result `recall` has just given. */
  outcomesOf({ client, slot }: Ticket): Uint8Array | undefined {
    const outcomes = this.records.get(client)?.outcomes[slot]
    return outcomes?.length ? outcomes : undefined
  }

  remember({ client, slot, sequence, stampMs }: Ticket, result: number, outcomes = NO_BYTES): void {
    let record = this.records.get(client)
    if (!record) this.records.set(client, (record = { client, stampMs, sequences: [], results: [], outcomes: [] }))
    while (record.sequences.length <= slot) {
      record.sequences.push(0)
      record.results.push(0)
    }
    if (sequence > (record.sequences[slot] ?? 0)) {
      record.sequences[slot] = sequence
      record.results[slot] = result
      while (outcomes.length > 0 && record.outcomes.length <= slot) record.outcomes.push(NO_BYTES)
      // A copy, since they may share memory with a whole piece.
      if (slot < record.outcomes.length)
        record.outcomes[slot] = outcomes.length > 0 ? Uint8Array.from(outcomes) : NO_BYTES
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
    for (const { client, stampMs, sequences, results, outcomes } of records) {
      sequences.forEach((sequence, slot) =>
        this.remember({ client, slot, sequence, stampMs }, results[slot] ?? 0, outcomes[slot]),
      )
    }
  }

  /** The stamp up to which records should go, to keep only `clientsMax` and none older than `oldestMs`. */
  expiryMs(oldestMs: number, clientsMax: number): number | undefined {
    const clients = new Set<string>()
    return [...this.records.values()]
      .sort((a, b) => b.stampMs - a.stampMs)
      .find(({ client, stampMs }) => {
        clients.add(client.endsWith(BATCH_CLIENT_SUFFIX) ? client.slice(0, -BATCH_CLIENT_SUFFIX.length) : client)
        return stampMs < oldestMs || clients.size > clientsMax
      })?.stampMs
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
