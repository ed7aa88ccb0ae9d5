import { statfsSync } from 'node:fs'
import { mkdir, realpath } from 'node:fs/promises'
import { setImmediate as nextTurn } from 'node:timers/promises'
import {
  asBuffer,
  type Changes,
  type Cursor,
  DamageError,
  type Disk,
  messageOf,
  RangewaveError,
  type Span,
  type Values,
  type View,
} from '@rangewave/protocol'
import type { AbstractSnapshot } from 'abstract-level'
import { Level } from 'level'
import pLimit from 'p-limit'
import { claimFolder, folderError } from './data-folder.js'
import { asDamage } from './disk-errors.js'
import { FolderFiles } from './folder-files.js'
import { checkLevelFiles, checkTable } from './level-check.js'
import { LevelCursor } from './level-cursor.js'
import { isLocked, isLockError } from './level-lock.js'
import { moveToQuarantine, removeQuarantine } from './quarantine.js'
import { ReadBudget } from './read-budget.js'
import { writeSetAside } from './set-aside-files.js'
import { syncFolder } from './sync-folder.js'

/** In Node, `Level` is classic-level, whose types the `level` package shows only in part. */
type Database = Level<string, Buffer> & {
  compactRange(start: string, end: string): Promise<void>
  getProperty(name: string): string
}

const MIB = 1024 * 1024

export const DEFAULT_CACHE_MB = 128
/** LevelDB keeps at least 64 tables open. Past 1,000 it no longer maps them, and each would hold a descriptor. */
const OPEN_TABLES = { min: 64, max: 990 }
/** LevelDB counts these among its open files. */
const OTHER_FILES = 10

/** The keys that go to another thread at a time. */
const KEYS_PER_SLOW_READ = 16
/** Of Node's four threads for files. More would make the write-ahead log wait behind the reads. */
const SLOW_READS_AT_ONCE_MAX = 2

/** A large batch is put together over several turns of the event loop, so that requests are served meanwhile. */
const WRITE_MS_PER_TURN_MAX = 2
const CHANGES_PER_LOOK = 128

const IN_USE = 'is in use by another peer: stop that one, or choose another folder with --data'

/** The system drops a process's lock when it closes any handle on the file, as a second LevelDB here would. */
const openHere = new Set<string>()

/** Opens a peer's data folder, and creates it if need be. A folder that is refused stays as it was. */
export async function openLevelDisk(directory: string, cacheMb = DEFAULT_CACHE_MB): Promise<LevelDisk> {
  const claimed = await claimFolder(directory)
  const location = await realpath(claimed.location)
  if (openHere.has(location)) throw folderError(directory, IN_USE)
  openHere.add(location)
  try {
    if (await isLocked(location)) throw folderError(directory, IN_USE)
    const disk = new LevelDisk(directory, location, cacheMb, claimed.needsMigration)
    await disk.open()
    return disk
  } catch (error) {
    openHere.delete(location)
    if (error instanceof RangewaveError) throw error
    const cause = (error as Error).cause ?? error
    throw folderError(directory, isLockError(error) ? IN_USE : `cannot be opened: ${messageOf(cause)}`, error)
  }
}

/**
 * LevelDB maps each open table into memory, and caches blocks only where it had to decompress them. So seven eighths of
 * the cache go to open tables, which are small so that a miss costs little.
 */
function tuningFor(cacheMb: number): object {
  const tablesMb = (cacheMb * 7) / 8
  const fileMb = Math.ceil(tablesMb / OPEN_TABLES.max)
  return {
    maxOpenFiles: OTHER_FILES + Math.max(OPEN_TABLES.min, Math.floor(tablesMb / fileMb)),
    maxFileSize: fileMb * MIB,
    cacheSize: Math.min(Math.floor(cacheMb / 8), 4095) * MIB,
    writeBufferSize: 8 * MIB,
  }
}

/** Keys are stored as UTF-8, which keeps the order of characters up to U+0100. */
export class LevelDisk implements Disk {
  readonly files: FolderFiles
  damage: string | undefined
  private opened: Database | undefined
  private keyCharsMax = 0
  private readonly budget = new ReadBudget()
  private readonly inTurn = pLimit(SLOW_READS_AT_ONCE_MAX)
  private readonly reads = new Set<Promise<unknown>>()
  private closed: Promise<void> | undefined

  constructor(
    private readonly directory: string,
    private readonly location: string,
    private readonly cacheMb: number,
    readonly needsMigration: boolean,
  ) {
    this.files = new FolderFiles(directory)
  }

  /** Damage leaves LevelDB closed. */
  async open(): Promise<void> {
    try {
      await checkLevelFiles(this.location)
      const options = { keyEncoding: 'utf8', valueEncoding: 'buffer', ...tuningFor(this.cacheMb) }
      const db = new Level<string, Buffer>(this.location, options)
      await db.open()
      this.opened = db as Database
      this.keyCharsMax = 0
      this.damage = undefined
    } catch (error) {
      const damage = asDamage(error)
      if (!(damage instanceof DamageError)) throw error
      this.damage = damage.finding
    }
  }

  get(key: string, snapshot?: AbstractSnapshot): Uint8Array | undefined {
    try {
      if (key.length > this.keyCharsMax) this.growKeyBuffer(key.length)
      return snapshot ? this.db.getSync<string, Buffer>(key, { snapshot }) : this.db.getSync(key)
    } catch (error) {
      throw asDamage(error)
    }
  }

  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values> {
    const values: Values = []
    let [bytes, beforeMs] = [0, performance.now()]
    for (const key of keys) {
      if (this.budget.isSpent) return this.getRest(keys, values, bytesMax - bytes)
      const value = this.get(key)
      const nowMs = performance.now()
      this.budget.readOnLoop(nowMs - beforeMs)
      beforeMs = nowMs
      values.push(value)
      if ((bytes += value?.length ?? 0) >= bytesMax) break
    }
    return values
  }

  scan(span: Span, reverse: boolean, keysOnly = false): Cursor {
    return new LevelCursor(this.db, span, reverse, keysOnly, this.reading)
  }

  view(): View {
    const snapshot = this.db.snapshot()
    return {
      get: (key) => this.get(key, snapshot),
      scan: (span, reverse) => new LevelCursor(this.db, span, reverse, false, this.reading, snapshot),
      close: () => snapshot.close(),
    }
  }

  async write(changes: Changes): Promise<void> {
    const batch = this.db.batch()
    let turnMs = performance.now()
    for (const [key, value] of changes) {
      if (batch.length % CHANGES_PER_LOOK === 0 && performance.now() - turnMs > WRITE_MS_PER_TURN_MAX) {
        await nextTurn()
        turnMs = performance.now()
      }
      if (value === undefined) batch.del(key)
      else batch.put(key, asBuffer(value))
    }
    await batch.write({ sync: true }).catch((error: unknown) => {
      throw asDamage(error)
    })
  }

  setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string> {
    return writeSetAside(this.directory, name, bytes)
  }

  /** A file system that gives no size is taken to have room. */
  freeBytes(): number {
    try {
      const { bavail, bsize, blocks } = statfsSync(this.location)
      return blocks > 0 ? bavail * bsize : Infinity
    } catch {
      return Infinity
    }
  }

  compact({ lo, hi }: Span): Promise<void> {
    return this.db.compactRange(lo, hi)
  }

  async verify(pace: (bytes: number) => Promise<void>): Promise<void> {
    let live = this.liveTables()
    for (const [number, bytes] of live) {
      // Listing the tables of a large store holds up the event loop, so it is not done for each that has gone.
      if (!live.has(number)) continue
      await pace(bytes)
      await checkTable(this.location, number, bytes).catch((error: unknown) => {
        // A compaction may have replaced it since.
        live = this.liveTables()
        if (live.has(number)) throw error
      })
    }
  }

  async quarantine(): Promise<string> {
    await this.closeFiles()
    const folder = await moveToQuarantine(this.directory)
    await mkdir(this.location, { recursive: true, mode: 0o700 })
    await syncFolder(this.directory)
    await this.open()
    return folder
  }

  removeQuarantine(folder: string): Promise<void> {
    return removeQuarantine(this.directory, folder)
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeFiles().finally(() => openHere.delete(this.location)))
  }

  private get db(): Database {
    if (this.opened) return this.opened
    throw this.damage === undefined
      ? new RangewaveError('UNAVAILABLE', 'the peer is stopping')
      : new DamageError(this.damage)
  }

  private async closeFiles(): Promise<void> {
    const { opened } = this
    this.opened = undefined
    await Promise.allSettled(this.reads)
    await Promise.all([opened?.close(), this.files.close()])
  }

  private readonly reading = async <T>(read: () => Promise<T>): Promise<T> => {
    const result = this.db && read()
    this.reads.add(result)
    try {
      return await result
    } catch (error) {
      throw asDamage(error)
    } finally {
      this.reads.delete(result)
    }
  }

  private getRest(keys: readonly string[], values: Values, bytesMax: number): Promise<Values> {
    const { db } = this
    const snapshot = db.snapshot()
    return this.reading(async () => {
      for (let bytes = 0; values.length < keys.length && bytes < bytesMax;) {
        const some = keys.slice(values.length, values.length + KEYS_PER_SLOW_READ)
        this.budget.readElsewhere(some.length)
        for (const value of await this.inTurn(() => db.getMany(some, { snapshot }))) {
          if (bytes < bytesMax) values.push(value)
          bytes += value?.length ?? 0
        }
      }
      return values
    }).finally(() => snapshot.close())
  }

  /** Each line is like ` 12:3456['a' @ 1 : 1 .. 'b' @ 2 : 1]`, with line breaks in keys escaped. */
  private liveTables(): Map<number, number> {
    const lines = this.db.getProperty('leveldb.sstables').matchAll(/^ (\d+):(\d+)\[/gm)
    return new Map([...lines].map(([, number, bytes]) => [Number(number), Number(bytes)]))
  }

  /**
   * `getSync` copies keys into a buffer that it grows only when a key fills it to the last byte. A two-byte character
   * can stop one short of that, and then a cut-off key is read. A long ASCII key makes it grow beforehand.
   */
  private growKeyBuffer(keyChars: number): void {
    this.keyCharsMax = 2 * keyChars
    this.db.getSync('-'.repeat(2 * this.keyCharsMax))
  }
}
