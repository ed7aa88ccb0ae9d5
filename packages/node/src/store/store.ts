/**
 * The peer's one table. Changes are seen at once, and reach LevelDB late, sorted and in large batches, each value with a
 * checksum. A batch is written in these steps:
 *
 * 1. The write-ahead log is synced, so LevelDB never holds the effect of an entry that the log lacks.
 * 2. The batch is synced. It replaces the last batch's key with its own, so a missing batch leaves a key too many.
 * 3. The identity file follows if it has changed, and the log records the batch's number, so a lost last batch shows.
 *
 * Invariant: a crash leaves the table as it was in some earlier tick. After a failed write nothing is reported as synced.
 */
import {
  type Cancel,
  type Changes,
  type Clock,
  type Codec,
  type Cursor,
  DamageError,
  type Disk,
  ignore,
  type Pair,
  prefixSpan,
  RangewaveError,
  schema,
  type Span,
  type Table,
  type Tunables,
  type Values,
  type View,
} from '@rangewave/protocol'
import { type Change, ChangeSet } from './change-set.js'
import { verified, withChecksum } from './checksum.js'
import { DiskWatch } from './disk-watch.js'
import { encodeIdentity, IDENTITY_FILE, IDENTITY_KEYS } from './identity-file.js'
import { batchKey, KEYS, WAL_LAST_BATCH } from './layout.js'
import { Wal } from './wal.js'
import { type Replay, WalMark } from './wal-replay.js'

export const BatchNumber = schema.message('BatchNumber', { number: [1, schema.double] })

/** Of `flushDelayMs`. */
const HURRIED_SHARE = 1 / 10
const BACKLOG_IN_FLUSHES = 6

export type StoreTunables = Pick<Tunables, 'flushDelayMs' | 'flushBytes' | 'diskTimeoutMs' | 'walSegmentBytes'>

/** What a start found on the disk. */
export interface StoreState {
  /** 0 for a new store. */
  lastBatch: number
  replay: Replay
  identityFile: Uint8Array | undefined
}

interface Batch {
  changes: ChangeSet
  waiters: (() => void)[]
}

export class Store implements Table {
  readonly wal: Wal
  private open: Batch = { changes: new ChangeSet(), waiters: [] }
  private writing: Batch | undefined
  private readonly watch: DiskWatch
  private lastBatch: number
  private identityFile: Uint8Array | undefined
  private timer: Cancel | undefined
  private isHurried = false
  private isDue = false
  /** No batch begins meanwhile. */
  private isHeld = false
  private lastCompaction: Promise<void> = Promise.resolve()
  private readonly deferred = new Set<() => void>()
  /** A promise for each open cursor, which resolves when it is closed. */
  private readonly cursors = new Set<Promise<void>>()

  /** `onFailure` is called once, for a failed write or for damage, which the read that found it also throws. */
  constructor(
    readonly disk: Disk,
    private readonly clock: Clock,
    private readonly tunables: StoreTunables,
    onFailure: (error: Error) => void,
    state: StoreState,
  ) {
    this.watch = new DiskWatch(clock, tunables.diskTimeoutMs, onFailure)
    this.wal = new Wal(disk.files, clock, this.watch, state.replay)
    this.lastBatch = state.lastBatch
    this.identityFile = state.identityFile
  }

  get unsyncedBytes(): number {
    return this.open.changes.bytes + (this.writing?.changes.bytes ?? 0) + this.wal.unsyncedBytes
  }

  /** Whether LevelDB takes rows more slowly than they come. */
  get isBacklogged(): boolean {
    return this.open.changes.bytes > BACKLOG_IN_FLUSHES * this.tunables.flushBytes
  }

  get(key: string): Uint8Array | undefined {
    const change = this.changeOf(key)
    return change === undefined ? this.checkedGet(this.disk, key) : (change ?? undefined)
  }

  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values> {
    const changes = keys.map((key) => this.changeOf(key))
    const unchanged = keys.filter((_, index) => changes[index] === undefined)
    const merge = (stored: Values): Values => {
      const values: Values = []
      for (let next = 0, bytes = 0; values.length < keys.length && bytes < bytesMax;) {
        let value = changes[values.length]
        if (value === undefined) {
          if (next === stored.length) break
          value = stored[next]
          value &&= verified(unchanged[next] ?? '', value)
          next++
        }
        values.push(value ?? undefined)
        bytes += value?.length ?? 0
      }
      return values
    }
    try {
      const stored = this.usableDisk().getMany(unchanged, bytesMax)
      return stored instanceof Promise ? this.noting(stored.then(merge)) : merge(stored)
    } catch (error) {
      throw this.noted(error)
    }
  }

  read<T>(key: string, codec: Codec<T>): T | undefined {
    const value = this.get(key)
    return value && codec.decode(value)
  }

  put(key: string, value: Uint8Array): void {
    this.change(key, value)
  }

  delete(key: string): void {
    this.change(key, null)
  }

  /**
   * Has `save` called before the next batch or scan. It is for state that is kept in memory and changes far more often than
   * that, and whose keys nobody gets.
   */
  defer(save: () => void): void {
    this.deferred.add(save)
    this.startTimer()
  }

  /** Calls `save` now, if it is deferred. */
  settle(save: () => void): void {
    if (this.deferred.delete(save)) save()
  }

  scan(span: Span, reverse: boolean): Cursor {
    this.settleAll()
    const stored = this.checked(this.usableDisk().scan(span, reverse))
    return this.open.changes.overlay(this.writing?.changes.overlay(stored, span, reverse) ?? stored, span, reverse)
  }

  /** Until it is closed, a compaction must keep what it can read. */
  view(): View {
    const view = this.usableDisk().view()
    const stored: View = {
      get: (key) => this.checkedGet(view, key),
      scan: (span, reverse) => this.checked(view.scan(span, reverse)),
      close: this.tracked(view),
    }
    return this.open.changes.overlayView(this.writing?.changes.overlayView(stored) ?? stored)
  }

  /** The keys that are in LevelDB now. Their values may be left out, and are not checked. */
  scanStoredKeys(span: Span): Cursor {
    return this.checked(this.usableDisk().scan(span, false, true), (pairs) => pairs)
  }

  /** Calls back, never at once, when every change so far is in LevelDB. It takes three syncs, where the log takes one. */
  whenSynced(action: () => void): void {
    this.settleAll()
    const batch = this.open.changes.size > 0 ? this.open : this.writing
    if (!batch) return this.clock.soon(action)
    batch.waiters.push(action)
    if (batch === this.open) this.flushSoon()
  }

  /** Writes soon, though nothing depends on it: for a change that a restart should find, or to keep a batch small. */
  hurry(): void {
    if (this.isHurried || this.open.changes.size === 0 || this.watch.isStopped) return
    this.isHurried = true
    this.timer?.()
    this.timer = this.clock.after(HURRIED_SHARE * this.tunables.flushDelayMs, () => this.flushSoon())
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

  /** One at a time, since each holds one of Node's four threads for files. */
  compact(span: Span): Promise<void> {
    const compacted = this.lastCompaction.then(() => this.compactAlone(span))
    this.lastCompaction = compacted.catch(ignore)
    return compacted
  }

  /** Changes that nobody waited for are dropped, as in a crash. Gives false if the disk has hung. */
  stop(): Promise<boolean> {
    this.timer?.()
    return this.watch.stop()
  }

  /**
   * LevelDB compacts its level 0 for as long as a table there overlaps the span, and does no other compaction meanwhile.
   * Under steady writes that never ends: each round rewrites an ever larger level 1, and writes stall for many seconds.
   * So batches wait while level 0 is emptied, by a compaction of the batch keys, which all of its tables have.
   */
  private async compactAlone(span: Span): Promise<void> {
    await this.synced()
    this.isHeld = true
    try {
      await this.usableDisk().compact(prefixSpan(KEYS.batches))
    } finally {
      this.isHeld = false
      this.flushIfDue()
    }
    await this.usableDisk().compact(span)
  }

  private changeOf(key: string): Uint8Array | null | undefined {
    const change = this.open.changes.get(key)
    return change === undefined ? this.writing?.changes.get(key) : change
  }

  private usableDisk(): Disk {
    if (this.watch.isStopped) throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
    return this.disk
  }

  private noted(error: unknown): unknown {
    if (error instanceof DamageError) this.watch.fail(error)
    return error
  }

  private noting<T>(read: Promise<T>): Promise<T> {
    return read.catch((error: unknown) => {
      throw this.noted(error)
    })
  }

  private checkedGet(source: Pick<View, 'get'>, key: string): Uint8Array | undefined {
    try {
      const stored = this.usableDisk() && source.get(key)
      return stored && verified(key, stored)
    } catch (error) {
      throw this.noted(error)
    }
  }

  private checked(cursor: Cursor, check = verifiedPage): Cursor {
    return { next: (pairsMax) => this.noting(cursor.next(pairsMax).then(check)), close: this.tracked(cursor) }
  }

  /** Counts a reader as open, and gives the function that closes it. */
  private tracked(reader: Cursor | View): () => Promise<void> {
    let resolve: () => void
    const closed = new Promise<void>((settle) => (resolve = settle))
    this.cursors.add(closed)
    return () =>
      reader.close().finally(() => {
        this.cursors.delete(closed)
        resolve()
      })
  }

  private change(key: string, value: Uint8Array | null): void {
    const { changes } = this.open
    changes.set(key, value)
    if (changes.bytes >= this.tunables.flushBytes) this.flushSoon()
    else this.startTimer()
  }

  private startTimer(): void {
    if (!this.watch.isStopped) this.timer ??= this.clock.after(this.tunables.flushDelayMs, () => this.flushSoon())
  }

  private settleAll(): void {
    for (const save of this.deferred) this.settle(save)
  }

  private flushSoon(): void {
    if (!this.isDue && !this.writing) this.clock.soon(() => this.flush())
    this.isDue = true
  }

  private flushIfDue(): void {
    if (this.isDue && !this.writing) this.clock.soon(() => this.flush())
  }

  private flush(): void {
    if (this.watch.isStopped || this.isHeld || this.writing || !this.isDue) return
    this.settleAll()
    let identityFile: Uint8Array
    try {
      identityFile = encodeIdentity(IDENTITY_KEYS.flatMap((key) => pairOf(key, this.get(key))))
    } catch (error) {
      return this.watch.fail(error)
    }
    const batch = (this.writing = this.open)
    this.open = { changes: new ChangeSet(), waiters: [] }
    this.isDue = this.isHurried = false
    this.timer?.()
    this.timer = undefined
    const firstSegment = this.wal.advance()
    const written = (): void => {
      this.wal.put(WAL_LAST_BATCH, BatchNumber.encode({ number: this.lastBatch }))
      this.wal.release(WAL_LAST_BATCH)
      this.wal.whenSynced(() => {
        this.writing = undefined
        this.wal.removeBefore(firstSegment)
        this.flushIfDue()
        for (const action of batch.waiters) action()
      })
    }
    this.wal.whenSynced(() => this.watch.run(() => this.write(batch.changes, identityFile), written))
  }

  private async write(changes: ChangeSet, identityFile: Uint8Array): Promise<void> {
    const batch = changes.toArray()
    batch.push([batchKey(this.lastBatch), null], [batchKey(++this.lastBatch), WalMark.encode(this.wal.mark)])
    await this.disk.write(withChecksums(batch))
    if (this.identityFile && Buffer.compare(this.identityFile, identityFile) === 0) return
    await this.disk.files.replace(IDENTITY_FILE, identityFile)
    this.identityFile = identityFile
  }
}

function* withChecksums(changes: readonly Change[]): Changes {
  for (const [key, value] of changes) yield [key, value ? withChecksum(key, value) : undefined]
}

function verifiedPage(pairs: Pair[]): Pair[] {
  for (const pair of pairs) pair[1] = verified(pair[0], pair[1])
  return pairs
}

function pairOf(key: string, value: Uint8Array | undefined): Pair[] {
  return value ? [[key, value]] : []
}
