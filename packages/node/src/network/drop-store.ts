import { type Disk, type Log, RangewaveError, schema } from '@rangewave/protocol'
import { IDENTITY_FILE } from '../store/identity-file.js'

/** An empty file, which is there while the store is being dropped. */
const DROPPING = 'dropping'

/** Leaves a stopped store's disk as a new one. The peer's key goes too, so that what its old cluster still sends cannot reach it. */
export async function dropStore(disk: Disk): Promise<void> {
  await disk.files.replace(DROPPING, schema.NO_BYTES)
  await disk.removeQuarantine(await moveStoreAside(disk))
}

/**
 * Finishes a drop that a crash has cut short, since half a store would be taken for a damaged one. What is there is kept,
 * in case somebody has since copied another store into the folder.
 */
export async function resumeDrop(disk: Disk, log: Log): Promise<void> {
  if (!(await disk.files.read(DROPPING))) return
  const folder = await moveStoreAside(disk)
  log.warn({ folder }, 'finished dropping the store of an empty cluster, whose files can be deleted')
}

async function moveStoreAside(disk: Disk): Promise<string> {
  await disk.files.remove(IDENTITY_FILE)
  const folder = await disk.quarantine()
  // A new store syncs the folder as it makes its log, so this cannot come back once there is anything to lose.
  await disk.files.remove(DROPPING)
  return folder
}

/** Ends a peer whose empty cluster has yielded to another. Its store is dropped, and it is to be started again. */
export class YieldError extends RangewaveError {
  constructor() {
    super('UNAVAILABLE', 'the peer has left its empty cluster for another')
  }
}
