import { type Key, keyBytes } from '@rangewave/protocol'
import type { FileEntry } from './read-entries.js'

const BATCH_ROWS_MAX = 2000
const BATCH_BYTES_MAX = 1024 * 1024
const IN_FLIGHT_MAX = 4

export interface RowSink {
  putMany(rows: { key: Uint8Array; value: Uint8Array; ttl?: number | undefined }[]): Promise<unknown>
}

class Batch {
  readonly entries = new Map<Key, FileEntry>()
  rows = 0
  bytes = 0
  lastLine = 0
  /** Never rejects, so that a failure can wait unseen while earlier batches finish. */
  outcome: Promise<{ error: unknown } | undefined> | undefined

  sharesKeyWith(other: Batch): boolean {
    for (const key of this.entries.keys()) if (other.entries.has(key)) return true
    return false
  }
}

/** Writes rows in batches, a few at once. Two batches with one key are never in flight together, so the last row wins. */
export class BatchWriter {
  /** Every row up to here is written. */
  readonly written = { rows: 0, line: 0 }
  readonly #inFlight: Batch[] = []
  #open = new Batch()

  constructor(private readonly sink: RowSink) {}

  /** Returns whether it is time to `send`. */
  add(entry: FileEntry): boolean {
    const { key, value, line } = entry
    const batch = this.#open
    batch.entries.set(key, entry)
    batch.rows++
    batch.bytes += key.length + value.length
    batch.lastLine = line
    return batch.rows >= BATCH_ROWS_MAX || batch.bytes >= BATCH_BYTES_MAX
  }

  async send(): Promise<void> {
    const batch = this.#open
    if (batch.rows === 0) return
    this.#open = new Batch()
    const conflict = this.#inFlight.findLastIndex((earlier) => batch.sharesKeyWith(earlier))
    await this.#settle(Math.max(conflict + 1, this.#inFlight.length + 1 - IN_FLIGHT_MAX))
    const rows = Array.from(batch.entries.values(), ({ key, value, ttl }) => ({ key: keyBytes(key), value, ttl }))
    batch.outcome = this.sink.putMany(rows).then(
      () => undefined,
      (error: unknown) => ({ error }),
    )
    this.#inFlight.push(batch)
  }

  async finish(): Promise<void> {
    await this.send()
    await this.#settle(this.#inFlight.length)
  }

  async #settle(count: number): Promise<void> {
    for (const batch of this.#inFlight.splice(0, count)) {
      const failure = await batch.outcome
      if (failure) throw failure.error
      this.written.rows += batch.rows
      this.written.line = batch.lastLine
    }
  }
}
