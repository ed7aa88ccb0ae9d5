import { mkdtemp, realpath, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import {
  asBuffer,
  type Changes,
  type Cursor,
  CURSOR_PAGE_BYTES,
  type Disk,
  messageOf,
  type Span,
} from '@rangewave/protocol'
import { Level } from 'level'
import { claimFolder, folderError } from './data-folder.js'
import { writeSetAside } from './set-aside-files.js'

/** In Node, `Level` is classic-level, whose types the `level` package shows only in part. */
type Database = Level<string, Buffer> & { compactRange(start: string, end: string): Promise<void> }

const MIB = 1024 * 1024

/** LevelDB maps each open table into memory, so open files times file size bounds that share of the resident set. */
const TUNING = { maxOpenFiles: 74, maxFileSize: MIB, cacheSize: 16 * MIB, writeBufferSize: 8 * MIB }

const IN_USE = 'is in use by another peer: stop that one, or choose another folder with --data'

/** The system drops a process's lock when it closes any handle on the file, as a second LevelDB here would. */
const openHere = new Set<string>()

/** Opens a peer's data folder, and creates it if need be. A folder that is refused stays as it was. */
export async function openLevelDisk(directory: string): Promise<Disk> {
  const location = await realpath(await claimFolder(directory))
  if (openHere.has(location)) throw folderError(directory, IN_USE)
  openHere.add(location)
  try {
    if (await isLocked(location)) throw folderError(directory, IN_USE)
    const db = new Level<string, Buffer>(location, { keyEncoding: 'utf8', valueEncoding: 'buffer', ...TUNING })
    await db.open().catch((error: Error) => {
      const complaint = isLockError(error) ? IN_USE : `cannot be opened: ${messageOf(error.cause ?? error)}`
      throw folderError(directory, complaint, error)
    })
    return new LevelDisk(db as Database, location, directory)
  } catch (error) {
    openHere.delete(location)
    throw error
  }
}

/** Keys are stored as UTF-8, which keeps the order of characters up to U+0100. */
class LevelDisk implements Disk {
  private keyCharsMax = 0
  private closed: Promise<void> | undefined

  constructor(
    private readonly db: Database,
    private readonly location: string,
    private readonly directory: string,
  ) {}

  get(key: string): Uint8Array | undefined {
    if (key.length > this.keyCharsMax) this.growKeyBuffer(key.length)
    return this.db.getSync(key)
  }

  scan({ lo, hi }: Span, reverse: boolean): Cursor {
    const options = { gte: lo, lt: hi, reverse, highWaterMarkBytes: CURSOR_PAGE_BYTES }
    const iterator = this.db.iterator(options)
    return { next: (pairsMax) => iterator.nextv(Math.min(pairsMax, CURSOR_PAGE_BYTES)), close: () => iterator.close() }
  }

  async write(changes: Changes): Promise<void> {
    const batch = this.db.batch()
    for (const [key, value] of changes) {
      if (value === undefined) batch.del(key)
      else batch.put(key, asBuffer(value))
    }
    await batch.write({ sync: true })
  }

  setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string> {
    return writeSetAside(this.directory, name, bytes)
  }

  compact({ lo, hi }: Span): Promise<void> {
    return this.db.compactRange(lo, hi)
  }

  close(): Promise<void> {
    return (this.closed ??= this.db.close().then(() => void openHere.delete(this.location)))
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

/** LevelDB rotates its log file before it tries the lock. So the lock is first tried from a scratch folder. */
async function isLocked(location: string): Promise<boolean> {
  let scratch: string | undefined
  try {
    scratch = await mkdtemp(join(tmpdir(), 'rangewave-lock-'))
    await symlink(join(location, 'LOCK'), join(scratch, 'LOCK'))
    await new Level(scratch, { createIfMissing: false }).open()
    return false
  } catch (error) {
    return isLockError(error)
  } finally {
    if (scratch !== undefined) await rm(scratch, { recursive: true, force: true })
  }
}

function isLockError(error: unknown): boolean {
  return (error as { cause?: { code?: string } }).cause?.code === 'LEVEL_LOCKED'
}
