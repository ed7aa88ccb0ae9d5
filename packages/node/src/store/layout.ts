/**
 * The keys of a peer's LevelDB. Each replica has a numbered space of its own, so that a snapshot can be
 * received beside the replica that it replaces, and swapped in by one write.
 */
export const KEYS = {
  privateKey: '!identity',
  settings: '!settings',
  adminState: '!orders',
  incarnation: '!incarnation',
  knownPeers: '!acquaintances',
  nextSpace: '!next-space',
  storeLoss: '!store-loss',
  /** Only the store's first batch writes it. */
  origin: '!origin',
  /** Followed by the number of the store's last batch. There is exactly one. */
  batches: '!batch/',
  /** During a migration from format 1: the keys below its value have their checksums. */
  migrated: '!migrated',
  /** Followed by a range id. */
  replicas: '!copy/',
  tombstones: '!tombstone/',
  unbornVotes: '!unborn-vote/',
  /** Followed by a space, which no replica uses. */
  garbage: '!garbage/',
} as const

export function batchKey(number: number): string {
  return `${KEYS.batches}${number}`
}

/**
 * A later space sorts after every earlier one. LevelDB compacts each level in rounds, in key order. While snapshots come, its
 * round then follows them at the end. Otherwise it would go on round, and rewrite the whole store for a few scattered writes.
 */
export function spaceName(number: number): string {
  const digits = number.toString(36)
  return `${'~'.repeat(digits.length - 1)}${digits}/`
}

export function contentsPrefix(space: string): string {
  return `${space}m`
}

/** The keys below are in the write-ahead log. Format 1 had the entries in LevelDB, under the same keys. */
export const WAL_LAST_BATCH = '!batch'

export function hardStateKey(space: string): string {
  return `${space}h`
}

export function entryKey(space: string, index: number): string {
  return logPrefix(space) + index.toString(36).padStart(11, '0')
}

export function logPrefix(space: string): string {
  return `${space}l`
}
