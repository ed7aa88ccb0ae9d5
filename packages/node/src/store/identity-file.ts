/**
 * A copy of the few keys that say who a peer is and where its cluster is. It is kept outside LevelDB, so that a peer
 * whose store is damaged comes back as itself, and never founds a new cluster.
 */
import { DamageError, type Files, packPairs, type Pair, unpackPairs } from '@rangewave/protocol'
import { hasChecksum, verified, withChecksum } from './checksum.js'
import { KEYS } from './layout.js'

export const IDENTITY_FILE = 'identity'

export const IDENTITY_KEYS: readonly string[] = [
  KEYS.privateKey,
  KEYS.settings,
  KEYS.adminState,
  KEYS.incarnation,
  KEYS.knownPeers,
]

/** In the file alone, until an empty store is in place: the damage that was found, and where that store has gone. */
export const FOUND_DAMAGE = '!found-damage'
export const QUARANTINED_IN = '!quarantined-in'

export type Identity = ReadonlyMap<string, Uint8Array>

export function encodeIdentity(pairs: readonly Pair[]): Buffer {
  return withChecksum(IDENTITY_FILE, packPairs(pairs))
}

/** Undefined if the file is missing or damaged. The store then writes it again. */
export function decodeIdentity(file: Uint8Array | undefined): Identity | undefined {
  return file && hasChecksum(IDENTITY_FILE, file) ? new Map(unpackPairs(verified(IDENTITY_FILE, file))) : undefined
}

/** One that the disk cannot read counts as missing. */
export function readIdentityFile(files: Files): Promise<Uint8Array | undefined> {
  return files.read(IDENTITY_FILE).catch((error: unknown) => {
    if (error instanceof DamageError) return undefined
    throw error
  })
}

export async function readIdentity(files: Files): Promise<Identity | undefined> {
  return decodeIdentity(await readIdentityFile(files))
}
