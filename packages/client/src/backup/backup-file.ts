import { randomUUID } from 'node:crypto'
import { type FileHandle, open, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { invalid } from '@rangewave/protocol'
import { fileError } from './file-error.js'
import { BACKUP_SIGNATURE } from './format.js'

const CHUNK_BYTES = 1024 * 1024

/** Writes under another name and renames, so that `path` is at all times absent, the old backup or the whole new one. */
export async function saveBackup(path: string, chunks: AsyncIterable<Uint8Array>): Promise<number> {
  checkPath(path)
  const temporary = join(dirname(path), `.${basename(path).slice(0, 50)}.${randomUUID()}.partial`)
  let bytes = 0
  try {
    await checkReplaceable(path)
    await withFile(open(temporary, 'wx', 0o600), async (file) => {
      for await (const chunk of chunks) {
        await file.appendFile(chunk)
        bytes += chunk.length
      }
      await file.sync()
    })
    await rename(temporary, path)
    if (process.platform !== 'win32') await withFile(open(dirname(path), 'r'), (folder) => folder.sync())
    return bytes
  } catch (error) {
    await rm(temporary, { force: true }).catch(() => undefined)
    throw explained(`write ${path}`, error)
  }
}

/** `use` may read the file from its start more than once. It stays the same file if a newer backup takes its name. */
export async function withBackup<T>(
  path: string,
  use: (read: () => AsyncIterable<Uint8Array>) => Promise<T>,
): Promise<T> {
  checkPath(path)
  try {
    if (!(await stat(path)).isFile())
      throw invalid(`${path} is not a regular file; name a file that \`rangewave backup\` wrote`)
    return await withFile(open(path, 'r'), (file) => use(() => chunksOf(file)))
  } catch (error) {
    throw explained(`read ${path}`, error)
  }
}

function checkPath(path: unknown): void {
  if (typeof path !== 'string' || path === '' || path.includes('\0'))
    throw invalid("name the backup's file by its path")
}

async function* chunksOf(file: FileHandle): AsyncGenerator<Uint8Array> {
  for (let position = 0; ;) {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(CHUNK_BYTES), 0, CHUNK_BYTES, position)
    if (bytesRead === 0) return
    position += bytesRead
    yield buffer.subarray(0, bytesRead)
  }
}

/** A slip of the hand must not cost a file that is no backup. */
async function checkReplaceable(path: string): Promise<void> {
  const stats = await stat(path).catch(() => undefined)
  if (!stats) return
  const { length } = BACKUP_SIGNATURE
  const start =
    stats.isFile() && (await withFile(open(path, 'r'), (file) => file.read(Buffer.alloc(length), 0, length, 0)))
  if (start && (start.bytesRead === 0 || start.buffer.toString() === BACKUP_SIGNATURE)) return
  throw invalid(`${path} exists and is not a backup; name another file`)
}

async function withFile<T>(opening: Promise<FileHandle>, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const file = await opening
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

function explained(action: string, error: unknown): unknown {
  return error instanceof Error && 'syscall' in error ? fileError(action, error) : error
}
