export interface Release {
  version: string
  /** The full hash. */
  commit: string
  /** The upgrade test checks these against what the release writes, so that the list says which formats it covers. */
  diskFormat: number
  backupFormat: number
  wireVersion: number
}

/** Every release that the present code must be able to take over from, oldest first. */
export const RELEASES: Release[] = [
  {
    version: '0.1.0',
    commit: '32c1c426b9106585dbb0bae13167a4ef4976589a',
    diskFormat: 1,
    backupFormat: 1,
    wireVersion: 1,
  },
]
