import { compareKeys } from '../base/keys.js'
import type { Pair } from '../base/ports.js'
import { encodeRow, mapExpiry, rowVersion } from '../range/row.js'
import { NO_BYTES } from '../wire/schema.js'

/** A key, and a row with no deadline whose flags byte says what happened. */
export type Change = Pair

const DELETED = 1
const EXPIRED = 2

/** With no `row` it is a deletion. */
export function changeOf(version: number, row: Uint8Array | undefined, expired: boolean): Uint8Array {
  if (row) return mapExpiry(row, () => undefined)
  const deletion = encodeRow(version, NO_BYTES)
  deletion[0] = expired ? EXPIRED : DELETED
  return deletion
}

export function kindOfChange([, [flags]]: Change): 'put' | 'deleted' | 'expired' {
  return flags === DELETED ? 'deleted' : flags === EXPIRED ? 'expired' : 'put'
}

/** The order in which a watcher gets changes. Many keys may share a version, but one key has it once. */
export function compareChanges(a: Change, b: Change): number {
  return rowVersion(a[1]) - rowVersion(b[1]) || compareKeys(a[0], b[0])
}

export function changeBytes([key, row]: Change): number {
  return key.length + row.length
}
