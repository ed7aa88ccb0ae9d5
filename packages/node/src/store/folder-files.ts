import { constants, write } from 'node:fs'
import { type FileHandle, mkdir, open, readdir, readFile, rename, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import type { Files } from '@rangewave/protocol'
import { asDamage } from './disk-errors.js'
import { syncFolder } from './sync-folder.js'

/** This saves a call for each write. Elsewhere the flag may leave the bytes in the drive's own cache. */
const SYNCS_AS_IT_WRITES = process.platform === 'linux'

/** The files of a data folder that are not LevelDB's. */
export class FolderFiles implements Files {
  /** The file that was written last stays open. */
  private opened: { name: string; file: FileHandle } | undefined

  constructor(private readonly directory: string) {}

  async list(folder: string): Promise<string[]> {
    const names = await readdir(join(this.directory, folder)).catch(unlessMissing)
    return (names ?? []).map((name) => `${folder}/${name}`)
  }

  read(name: string): Promise<Uint8Array | undefined> {
    return readFile(join(this.directory, name)).catch(unlessMissing)
  }

  async replace(name: string, bytes: Uint8Array): Promise<void> {
    const path = join(this.directory, name)
    if (await mkdir(dirname(path), { recursive: true, mode: 0o700 })) await syncFolder(this.directory)
    const file = await open(`${path}.tmp`, 'w', 0o600)
    try {
      await file.writeFile(bytes)
      await file.sync()
    } finally {
      await file.close()
    }
    await rename(`${path}.tmp`, path)
    await syncFolder(dirname(path))
  }

  /** Real zeros, since a write into a hole would have to sync the file system's own records too. */
  allocate(name: string, bytes: number): Promise<void> {
    return this.replace(name, Buffer.alloc(bytes))
  }

  async write(name: string, offset: number, bytes: Uint8Array): Promise<void> {
    const file = this.opened?.name === name ? this.opened.file : await this.reopen(name)
    for (let done = 0; done < bytes.length;) done += await writeAt(file.fd, bytes, done, offset + done)
    if (!SYNCS_AS_IT_WRITES) await file.datasync()
  }

  remove(name: string): Promise<void> {
    return rm(join(this.directory, name), { force: true })
  }

  async close(): Promise<void> {
    const { opened } = this
    this.opened = undefined
    await opened?.file.close()
  }

  private async reopen(name: string): Promise<FileHandle> {
    await this.close()
    const flags = constants.O_RDWR | (SYNCS_AS_IT_WRITES ? constants.O_DSYNC : 0)
    const file = await open(join(this.directory, name), flags).catch((error: unknown) => {
      throw asDamage(error)
    })
    this.opened = { name, file }
    await file.datasync()
    return file
  }
}

/** The callback form costs far less than a `FileHandle`'s, and this runs for every round of replication. */
function writeAt(fd: number, bytes: Uint8Array, start: number, position: number): Promise<number> {
  return new Promise((resolve, reject) => {
    write(fd, bytes, start, bytes.length - start, position, (error, count) => (error ? reject(error) : resolve(count)))
  })
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code === 'ENOENT') return undefined
  throw asDamage(error)
}
