import { type Disk, RangewaveError } from '@rangewave/protocol'
import { IDENTITY_FILE } from '../store/identity-file.js'

/**
 * Leaves a stopped store's disk as a new one. The peer's key goes too, so that what its old cluster still sends cannot
 * reach it. The identity file goes first: a store without one is whole, and writes it again.
 */
export async function dropStore(disk: Disk): Promise<void> {
  await disk.files.remove(IDENTITY_FILE)
  await disk.removeQuarantine(await disk.quarantine())
}

/** Ends a peer whose empty cluster has yielded to another. Its store is dropped, and it is to be started again. */
export class YieldError extends RangewaveError {
  constructor() {
    super('UNAVAILABLE', 'the peer has left its empty cluster for another')
  }
}
