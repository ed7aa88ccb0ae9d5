/**
 * The write-ahead log: one append-only series of files for the Raft entries and votes of all of a peer's replicas. To its
 * users it is a map of short-lived keys, which is read only at a start.
 *
 * 1. The records of one tick, and those that come during a write, go to disk as one frame with one sync.
 * 2. A user releases a key in the tick in which it tells the store what replaces it, such as the log's new base.
 * 3. Once the oldest segment has no live key, or its live keys have been written again, a batch of the store moves the
 *    log's start past it. Only then is it removed.
 *
 * Invariant: a synced record can be replayed until a synced batch of the store has made it needless.
 */
import { type Clock, DamageError, type Files, ignore, type Pair, PAIR_HEADER_BYTES, schema } from '@rangewave/protocol'
import type { DiskWatch } from './disk-watch.js'
import { decodeSegment, encodeFrame, frameBytes, segmentName, segmentSize, type WalPosition } from './wal-frame.js'
import type { Replay, WalMark } from './wal-replay.js'

interface Frame {
  records: Pair[]
  bytes: number
  waiters: (() => void)[]
}

export class Wal {
  private open: Frame = { records: [], bytes: 0, waiters: [] }
  private writing: Frame | undefined
  private readonly salt: number
  private readonly segmentBytes: number
  /** Where the open frame will go, and how far the log is synced. */
  private next: WalPosition
  private syncedEnd: WalPosition
  /** The oldest segment that is needed, and the oldest whose file exists. */
  private firstSegment: number
  private oldestFile: number
  /** A segment's last frame waits until the next segment exists, so a missing file is always damage. */
  private spare: 'none' | 'allocating' | 'ready' = 'none'
  /** The segment that holds each live key's record. */
  private readonly live = new Map<string, { segment: number; bytes: number }>()
  /** What the start found and no user has asked for yet. */
  private replayed: Replay['records'] | undefined
  private isCarrying = false

  constructor(
    private readonly files: Files,
    private readonly clock: Clock,
    private readonly watch: DiskWatch,
    { mark, records }: Replay,
  ) {
    this.salt = mark.salt
    this.segmentBytes = mark.segmentBytes
    this.next = this.syncedEnd = mark.end
    this.firstSegment = this.oldestFile = mark.firstSegment
    this.replayed = records
  }

  get unsyncedBytes(): number {
    return this.open.bytes + (this.writing?.bytes ?? 0)
  }

  get mark(): WalMark {
    return { salt: this.salt, segmentBytes: this.segmentBytes, firstSegment: this.firstSegment, end: this.syncedEnd }
  }

  /** What the key held when the peer last stopped. It is then live. */
  restore(key: string): Uint8Array | undefined {
    const record = this.replayed?.get(key)
    if (!record) return undefined
    this.replayed?.delete(key)
    this.live.set(key, { segment: record.segment, bytes: record.value.length })
    // A copy, so that one entry does not keep a whole segment in memory.
    return Buffer.from(record.value)
  }

  /** Deletes what nobody restored, so that a later user of the same keys cannot find it. */
  endReplay(): void {
    for (const key of this.replayed?.keys() ?? []) this.delete(key)
    this.replayed = undefined
  }

  /** The value is not empty. */
  put(key: string, value: Uint8Array): void {
    this.append(key, value)
    this.live.set(key, { segment: this.next.segment, bytes: value.length })
  }

  delete(key: string): void {
    this.append(key, schema.NO_BYTES)
    this.live.delete(key)
  }

  /** After the store's next batch, a replay may or may not find the key. */
  release(key: string): void {
    this.live.delete(key)
  }

  /** Calls back, never at once, when every record so far is on disk. */
  whenSynced(action: () => void): void {
    const frame = this.open.records.length > 0 ? this.open : this.writing
    if (!frame) return this.clock.soon(action)
    if (frame.waiters.push(action) === 1 && !this.writing) this.clock.soon(() => this.flush())
  }

  /** Called as a batch begins. Gives the first segment that is needed once that batch is synced. */
  advance(): number {
    if (this.replayed) return this.firstSegment
    let [oldest, liveBytes] = [this.syncedEnd.segment, 0]
    for (const { segment, bytes } of this.live.values()) {
      oldest = Math.min(oldest, segment)
      liveBytes += bytes
    }
    this.firstSegment = oldest
    // A replica that lags keeps many entries live, and writing those again would free nothing.
    const spent = this.syncedEnd.segment - oldest - 1 - Math.floor((2 * liveBytes) / this.segmentBytes)
    if (spent > 0 && !this.isCarrying) this.carry(oldest, oldest + spent)
    return oldest
  }

  /** Called once a batch that was given `firstSegment` is synced. */
  removeBefore(firstSegment: number): void {
    for (; this.oldestFile < firstSegment; this.oldestFile++) {
      const name = segmentName(this.oldestFile)
      this.watch.run(() => this.files.remove(name), ignore)
    }
  }

  private append(key: string, value: Uint8Array): void {
    this.open.records.push([key, value])
    this.open.bytes += PAIR_HEADER_BYTES + key.length + value.length
  }

  /** Writes the live records of some old segments again, so that the entries of an idle range do not keep them. */
  private carry(from: number, before: number): void {
    this.isCarrying = true
    const work = async (): Promise<void> => {
      const held = new Set([...this.live.values()].map(({ segment }) => segment))
      for (const segment of [...held].filter((each) => each >= from && each < before)) {
        const file = await this.files.read(segmentName(segment))
        if (segment < this.firstSegment) continue
        const found = file && decodeSegment(file, this.salt, segment)
        if (!found?.isFull) throw new DamageError(`${segmentName(segment)} has lost records`)
        for (const [key, value] of new Map(found.records))
          if (this.live.get(key)?.segment === segment) this.put(key, value)
      }
    }
    this.watch.run(work, () => (this.isCarrying = false))
  }

  private flush(): void {
    if (this.writing || this.open.waiters.length === 0) return
    const at = this.next
    const frame = this.open
    const reach = at.offset + frameBytes(frame.bytes)
    const size = segmentSize(at.segment, this.segmentBytes)
    const isLast = reach >= size
    this.allocateSpare()
    if (isLast && this.spare !== 'ready') return
    if (isLast) this.spare = 'none'
    const bytes = encodeFrame(frame.records, this.salt, at, size)
    const end = (this.next = isLast ? { segment: at.segment + 1, offset: 0 } : { segment: at.segment, offset: reach })
    const write = (): Promise<void> => this.files.write(segmentName(at.segment), at.offset, bytes)
    // The new size is synced first, so a file that ends within a frame has been cut.
    const extend = (): Promise<void> => this.files.write(segmentName(at.segment), reach - 1, Uint8Array.of(0))
    this.writing = frame
    this.open = { records: [], bytes: 0, waiters: [] }
    this.watch.run(
      () => (reach > size ? extend().then(write) : write()),
      () => {
        this.writing = undefined
        this.syncedEnd = end
        for (const action of frame.waiters) action()
        if (this.open.waiters.length > 0) this.clock.soon(() => this.flush())
      },
    )
  }

  private allocateSpare(): void {
    if (this.spare !== 'none') return
    this.spare = 'allocating'
    const segment = this.next.segment + 1
    this.watch.run(
      () => this.files.allocate(segmentName(segment), segmentSize(segment, this.segmentBytes)),
      () => {
        this.spare = 'ready'
        this.flush()
      },
    )
  }
}
