import { existsSync } from 'node:fs'
import { mkdir, readdir, rename, rm, rmdir } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import { syncFolder } from './sync-folder.js'

const QUARANTINE = 'damaged'

/** Moves LevelDB and the log into a new numbered folder, and gives its path. */
export async function moveToQuarantine(directory: string): Promise<string> {
  const parent = resolve(directory, QUARANTINE)
  await mkdir(parent, { recursive: true, mode: 0o700 })
  const folder = join(parent, String(1 + Math.max(0, ...(await readdir(parent)).map(Number).filter(Number.isInteger))))
  await mkdir(folder)
  // With LevelDB gone first, a crash in between leaves a store that is still seen to be damaged.
  for (const name of ['db', 'wal']) {
    if (existsSync(join(directory, name))) await rename(join(directory, name), join(folder, name))
  }
  for (const each of [folder, parent, directory]) await syncFolder(each)
  return folder
}

/** Goes by the folder's number alone, since the data folder may have moved. */
export async function removeQuarantine(directory: string, folder: string): Promise<void> {
  const parent = join(directory, QUARANTINE)
  await rm(join(parent, basename(folder)), { recursive: true, force: true })
  // It fails if an earlier store is kept there.
  await rmdir(parent).catch(() => undefined)
}
