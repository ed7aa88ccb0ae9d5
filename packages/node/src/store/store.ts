import {
  type Cancel,
  type Clock,
  type Codec,
  type Cursor,
  type Disk,
  messageOf,
  RangewaveError,
  type Span,
  type Table,
  type Tunables,
} from '@rangewave/protocol'
import { overlaidCursor } from './overlaid-cursor.js'

interface Batch {
  changes: Map<string, Uint8Array | undefined>
  bytes: number
  waiters: (() => void)[]
}

/** A write's time is counted in steps, so that a stall of the whole process is not blamed on the disk. */
const TIMEOUT_STEPS = 30

/**
 * The peer's one write queue, with group commit. Changes are seen at once and reach the disk in order,
 * so a crash leaves the state of some earlier tick. After a failed write nothing is ever reported as synced.
 */
export class Store implements Table {
  private open: Batch = { changes: new Map(), bytes: 0, waiters: [] }
  private writing: Batch | undefined
  /** Resolves to false if the disk has hung. */
  private lastWrite = Promise.resolve(true)
  private timer: Cancel | undefined
  private isClosed = false
  /** A promise for each open cursor, which resolves when it is closed. */
  private readonly cursors = new Set<Promise<void>>()

  constructor(
    private readonly disk: Disk,
    private readonly clock: Clock,
    private readonly tunables: Pick<Tunables, 'flushDelayMs' | 'diskTimeoutMs'>,
    private readonly onFailure: (error: Error) => void,
  ) {}

  get unsyncedBytes(): number {
    return this.open.bytes + (this.writing?.bytes ?? 0)
  }

  get(key: string): Uint8Array | undefined {
    const { open, writing } = this
    if (open.changes.has(key)) return open.changes.get(key)
    return writing?.changes.has(key) ? writing.changes.get(key) : this.usableDisk().get(key)
  }

  read<T>(key: string, codec: Codec<T>): T | undefined {
    const value = this.get(key)
    return value && codec.decode(value)
  }

  put(key: string, value: Uint8Array): void {
    this.change(key, value)
  }

  delete(key: string): void {
    this.change(key, undefined)
  }

  scan(span: Span, reverse: boolean): Cursor {
    const layers = this.writing ? [this.writing.changes, this.open.changes] : [this.open.changes]
    return overlaidCursor(this.tracked(this.usableDisk().scan(span, reverse)), layers, span, reverse)
  }

  /** Calls back, never at once, when every change so far is on disk. */
  whenSynced(action: () => void): void {
    const batch = this.open.changes.size > 0 ? this.open : this.writing
    if (!batch) return this.clock.soon(action)
    if (batch.waiters.push(action) === 1 && !this.writing) this.clock.soon(() => this.flush())
  }

  synced(): Promise<void> {
    return new Promise((resolve) => this.whenSynced(resolve))
  }

  setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string> {
    return this.usableDisk().setAside(name, bytes)
  }

  /** Resolves once the cursors that are open now are closed. Until then a compaction must keep what they can read. */
  async cursorsClosed(): Promise<void> {
    await Promise.all(this.cursors)
  }

  async compact(span: Span): Promise<void> {
    await this.synced()
    await this.usableDisk().compact(span)
  }

  /** Changes that nobody waited for are dropped, as in a crash. */
  async close(): Promise<void> {
    this.isClosed = true
    this.timer?.()
    if (await this.lastWrite) await this.disk.close()
  }

  private usableDisk(): Disk {
    if (this.isClosed) throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
    return this.disk
  }

  private tracked(cursor: Cursor): Cursor {
    let resolve: () => void
    const closed = new Promise<void>((settle) => (resolve = settle))
    this.cursors.add(closed)
    const forget = (): void => {
      this.cursors.delete(closed)
      resolve()
    }
    return { next: (pairsMax) => cursor.next(pairsMax), close: () => cursor.close().finally(forget) }
  }

  private change(key: string, value: Uint8Array | undefined): void {
    this.open.changes.set(key, value)
    this.open.bytes += key.length + (value?.length ?? 0)
    if (this.timer || this.isClosed) return
    this.timer = this.clock.after(this.tunables.flushDelayMs, () => {
      this.timer = undefined
      this.flush()
    })
  }

  private flush(): void {
    if (this.writing || this.isClosed || this.open.changes.size === 0) return
    const batch = (this.writing = this.open)
    this.open = { changes: new Map(), bytes: 0, waiters: [] }
    this.timer?.()
    this.timer = undefined
    this.lastWrite = new Promise((settle) => {
      const fail = (cause: unknown): void =>
        this.onFailure(new Error(`a disk write failed: ${messageOf(cause)}`, { cause }))
      const cancel = this.watch(() => {
        settle(false)
        fail(`it has not ended in ${this.tunables.diskTimeoutMs / 1000} s`)
      })
      const end = (): void => {
        cancel()
        settle(true)
      }
      this.disk
        .write(batch.changes)
        .finally(end)
        .then(() => this.written(batch), fail)
    })
  }

  private written({ waiters }: Batch): void {
    this.writing = undefined
    for (const action of waiters) action()
    if (this.open.waiters.length > 0 || !this.timer) this.clock.soon(() => this.flush())
  }

  private watch(onTimeout: () => void): Cancel {
    const step = (left: number): Cancel =>
      this.clock.after(this.tunables.diskTimeoutMs / TIMEOUT_STEPS, () =>
        left > 1 ? (cancel = step(left - 1)) : onTimeout(),
      )
    let cancel = step(TIMEOUT_STEPS)
    return () => cancel()
  }
}
