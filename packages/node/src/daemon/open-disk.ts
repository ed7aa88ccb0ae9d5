import { generatePrivateKey, systemClock, systemRandom } from '@rangewave/client'
import { DEFAULT_TUNABLES, type Disk, type Log } from '@rangewave/protocol'
import { resumeDrop } from '../network/drop-store.js'
import { hasChecksum, verified } from '../store/checksum.js'
import { writeMarker } from '../store/data-folder.js'
import { readIdentity } from '../store/identity-file.js'
import { KEYS } from '../store/layout.js'
import { openLevelDisk } from '../store/level-disk.js'
import { migrateFormat1 } from '../store/migration.js'

/** Opens a data folder in today's format. One of format 1 is migrated first, unless it is damaged. */
export async function openDisk(directory: string, cacheMb: number | undefined, log: Log): Promise<Disk> {
  const disk = await openLevelDisk(directory, cacheMb)
  try {
    await resumeDrop(disk, log)
    if (!disk.needsMigration || disk.damage !== undefined) return disk
    log.info({}, 'migrating the data folder to format 2, which earlier releases cannot open')
    await writeMarker(directory, { migrating: true })
    await migrateFormat1({ disk, clock: systemClock, random: systemRandom }, DEFAULT_TUNABLES)
    await writeMarker(directory)
    return disk
  } catch (error) {
    await disk.close()
    throw error
  }
}

/** The key lives with the data, so a peer that has lost its whole folder is a new peer. */
export async function privateKeyOf(disk: Disk): Promise<Uint8Array> {
  const copy = (await readIdentity(disk.files))?.get(KEYS.privateKey)
  if (copy) return copy
  const stored = disk.damage === undefined ? disk.get(KEYS.privateKey) : undefined
  return stored && hasChecksum(KEYS.privateKey, stored) ? verified(KEYS.privateKey, stored) : generatePrivateKey()
}
