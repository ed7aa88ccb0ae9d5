import {
  type Clock,
  EVERYTHING,
  prefixed,
  prefixSpan,
  readAll,
  schema,
  sleep,
  type Span,
  SpanMessage,
  type Tasks,
} from '@rangewave/protocol'
import { ExtentTable } from './extent-table.js'
import { KEYS, spaceName } from './layout.js'
import type { Extent } from './replica-record.js'
import type { Store } from './store.js'

const NextSpace = schema.message('NextSpace', { number: [1, schema.double] })

/** The stored keys that are to be deleted. With no spans, it is the whole space that the record is named after. */
const Garbage = schema.message('Garbage', { spans: [1, SpanMessage, 'repeated'] })

/** The rows that are deleted with one batch of the store. */
const SWEPT_PER_BATCH = 2000

/** Less is left to LevelDB's own compactions, since one that is asked for rewrites all that lies near the keys. */
const COMPACTED_BYTES_MIN = 1024 * 1024

/** Where the size of the rows is not known. */
const ROW_BYTES_GUESS = 1000

/** Moves that never end must not hold the disk for ever. */
const DEFERRED_MS_MAX = 300_000

interface Sweep {
  space: string
  spans: readonly Span[]
  /** The mean size of a row. */
  rowBytes: number
}

/** Gives out spaces, and empties what is no longer used. A space is garbage until it is claimed. */
export class Spaces {
  private readonly queue: Sweep[] = []
  private isSweeping = false
  private restsUntilMs = 0
  /** The sweeps that are under way are deferred no further than this. */
  private overdueMs = 0

  constructor(
    private readonly store: Store,
    private readonly tasks: Tasks,
    private readonly clock: Clock,
  ) {}

  /** Holds large sweeps back, for work that is more urgent. */
  deferSweeps(durationMs: number): void {
    this.restsUntilMs = Math.max(this.restsUntilMs, this.clock.now() + durationMs)
  }

  /** Carries on with what a crash left. */
  async resume(): Promise<void> {
    for (const [space, garbage] of await readAll(prefixed(this.store, KEYS.garbage))) {
      this.sweep(space, Garbage.decode(garbage).spans)
    }
  }

  /** With no arguments, an empty table in a new space. */
  table(space = this.allocate(), extents: Extent[] = []): ExtentTable {
    return new ExtentTable(this.store, () => this.allocate(), space, extents)
  }

  claim({ space }: ExtentTable): void {
    this.store.delete(KEYS.garbage + space)
  }

  /** A table that comes of a split shares its spaces, so only its own keys in them go. */
  discard(table: ExtentTable, rowBytes?: number): void {
    const spans = table.extents.length > 0 ? table.storedSpans(EVERYTHING) : []
    this.store.put(KEYS.garbage + table.space, Garbage.encode({ spans }))
    this.sweep(table.space, spans, rowBytes)
  }

  private allocate(): string {
    const number = this.store.read(KEYS.nextSpace, NextSpace)?.number ?? 1
    this.store.put(KEYS.nextSpace, NextSpace.encode({ number: number + 1 }))
    this.store.put(KEYS.garbage + spaceName(number), schema.NO_BYTES)
    return spaceName(number)
  }

  private sweep(space: string, spans: readonly Span[], rowBytes = ROW_BYTES_GUESS): void {
    this.queue.push({ space, spans: spans.length > 0 ? spans : [prefixSpan(space)], rowBytes })
    if (this.isSweeping) return
    this.isSweeping = true
    this.sweepQueued().catch((error: unknown) => this.tasks.fail(error))
  }

  /** A compaction first rewrites all that LevelDB has lately been given, so those of several sweeps go together. */
  private async sweepQueued(): Promise<void> {
    while (this.queue.length > 0) {
      const sweeps = this.queue.splice(0)
      const large: Span[] = []
      this.overdueMs = this.clock.now() + DEFERRED_MS_MAX
      await this.store.synced()
      for (const { spans, rowBytes } of sweeps) {
        for (const span of spans) if ((await this.empty(span)) * rowBytes >= COMPACTED_BYTES_MIN) large.push(span)
      }
      for (const span of large) await this.paced(() => this.store.compact(span))
      for (const { space } of sweeps) this.store.delete(KEYS.garbage + space)
    }
    this.isSweeping = false
  }

  /** Gives the number of keys. */
  private async empty(span: Span): Promise<number> {
    const cursor = this.store.scanStoredKeys(span)
    let keys = 0
    try {
      for (let page; (page = await cursor.next(SWEPT_PER_BATCH)).length > 0; keys += page.length) {
        for (const [key] of page) this.store.delete(key)
        if (page.length > SWEPT_PER_BATCH / 8) await this.paced(() => this.store.synced())
      }
    } finally {
      await cursor.close()
    }
    return keys
  }

  /** Rests for as long as the work took, so that clients come first. */
  private async paced(work: () => Promise<void>): Promise<void> {
    for (let leftMs; (leftMs = Math.min(this.restsUntilMs, this.overdueMs) - this.clock.now()) >= 1;) {
      await sleep(this.clock, leftMs, this.tasks.signal)
    }
    const startMs = this.clock.now()
    await work()
    await sleep(this.clock, this.clock.now() - startMs, this.tasks.signal)
  }
}
