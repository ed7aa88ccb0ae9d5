import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { DamageError, inParallel } from '@rangewave/protocol'
import { asDamage } from './disk-errors.js'
import { isSoundTable, liveTables } from './level-formats.js'

/** While one table is checked, the next are being read. */
const TABLES_AT_ONCE = 3

/**
 * Checks the files of a LevelDB that is not open. It must come first: opening may start a compaction, which would write
 * damaged rows out under new CRCs, and without its CURRENT file LevelDB would start afresh and delete its tables.
 */
export async function checkLevelFiles(location: string): Promise<void> {
  const names = await readdir(location)
  if (!names.includes('CURRENT')) {
    if (names.some((name) => /\.(ldb|log)$/.test(name))) throw new DamageError('db/CURRENT is missing')
    return
  }
  const manifest = /^(MANIFEST-\d+)\n$/.exec(String(await read(location, 'CURRENT')))?.[1]
  if (manifest === undefined) throw new DamageError('db/CURRENT names no manifest')
  const tables = liveTables(await read(location, manifest))
  if (!tables) throw new DamageError(`db/${manifest} has a bad record`)
  await inParallel([...tables], TABLES_AT_ONCE, ([number, bytes]) => checkTable(location, number, bytes))
}

export async function checkTable(location: string, number: number, bytes: number): Promise<void> {
  const name = `${String(number).padStart(6, '0')}.ldb`
  const table = await read(location, name)
  if (table.length < bytes) throw new DamageError(`db/${name} is cut short`)
  if (!isSoundTable(table.subarray(0, bytes))) throw new DamageError(`db/${name} has a bad block`)
}

function read(location: string, name: string): Promise<Buffer> {
  return readFile(join(location, name)).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'ENOENT' ? new DamageError(`db/${name} is missing`) : asDamage(error)
  })
}
