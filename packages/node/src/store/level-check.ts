import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { DamageError, inParallel } from '@rangewave/protocol'
import { asDamage } from './disk-errors.js'
import { hasHole, isSoundTable, readManifest } from './level-formats.js'

/** While one table is checked, the next are being read. */
const TABLES_AT_ONCE = 3

/**
 * Checks the files of a LevelDB that is not open. It must come first: opening may start a compaction, which would write
 * damaged rows out under new CRCs. And LevelDB deletes a log that it could read only in part, and the tables that a cut
 * manifest, or one without its CURRENT file, does not name.
 */
export async function checkLevelFiles(location: string): Promise<void> {
  const names = await readdir(location)
  if (!names.includes('CURRENT')) {
    if (names.some((name) => /\.(ldb|log)$/.test(name))) throw new DamageError('db/CURRENT is missing')
    return
  }
  const manifest = /^(MANIFEST-\d+)\n$/.exec(String(await read(location, 'CURRENT')))?.[1]
  if (manifest === undefined) throw new DamageError('db/CURRENT names no manifest')
  const state = readManifest(await read(location, manifest))
  if (!state) throw new DamageError(`db/${manifest} has a bad record`)
  const { tables, logNumber } = state
  const logs = new Set(names.filter((name) => name.endsWith('.log') && parseInt(name) >= logNumber))
  if (logNumber > 0) logs.add(fileName(logNumber, 'log'))
  for (const name of logs) if (hasHole(await read(location, name))) throw new DamageError(`db/${name} has a bad record`)
  await inParallel([...tables], TABLES_AT_ONCE, ([number, bytes]) => checkTable(location, number, bytes))
}

export async function checkTable(location: string, number: number, bytes: number): Promise<void> {
  const name = fileName(number, 'ldb')
  const table = await read(location, name)
  if (table.length < bytes) throw new DamageError(`db/${name} is cut short`)
  if (!isSoundTable(table.subarray(0, bytes))) throw new DamageError(`db/${name} has a bad block`)
}

function fileName(number: number, extension: string): string {
  return `${String(number).padStart(6, '0')}.${extension}`
}

function read(location: string, name: string): Promise<Buffer> {
  return readFile(join(location, name)).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'ENOENT' ? new DamageError(`db/${name} is missing`) : asDamage(error)
  })
}
