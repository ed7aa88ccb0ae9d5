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
  /** Followed by a range id. */
  replicas: '!copy/',
  tombstones: '!tombstone/',
  /** Followed by a space, which no replica uses. */
  garbage: '!garbage/',
} as const

export function spaceName(number: number): string {
  return `${number.toString(36)}/`
}

export function contentsPrefix(space: string): string {
  return `${space}m`
}

export function logPrefix(space: string): string {
  return `${space}l`
}
