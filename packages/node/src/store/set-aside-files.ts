import { mkdir, open, rename, rm, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { syncFolder } from './sync-folder.js'

/** Writes a file into the `set-aside` folder of a data folder, under a draft name until it is whole and synced. */
export async function writeSetAside(
  directory: string,
  name: string,
  bytes: AsyncIterable<Uint8Array>,
): Promise<string> {
  const folder = resolve(directory, 'set-aside')
  const path = join(folder, name)
  const draft = `${path}.tmp`
  await mkdir(folder, { recursive: true, mode: 0o700 })
  const file = await open(draft, 'w', 0o600)
  try {
    await writeFile(file, bytes)
    await file.sync()
  } catch (error) {
    await rm(draft, { force: true })
    throw error
  } finally {
    await file.close()
  }
  await rename(draft, path)
  await syncFolder(folder)
  await syncFolder(directory)
  return path
}
