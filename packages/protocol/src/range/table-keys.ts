import type { Key } from '../base/keys.js'
import type { Pair } from '../base/ports.js'

export const SAMPLE_PREFIX = 'b'
export const DEADLINE_PREFIX = 'e'
export const ROW_PREFIX = 'r'
export const ENTRY_PREFIX = 'x'

/** In a range's table these are followed by a key within its bounds. They are in order. */
export const KEYED_PREFIXES: readonly string[] = [SAMPLE_PREFIX, DEADLINE_PREFIX, ROW_PREFIX, ENTRY_PREFIX]

/** The user's key, if this pair of a range's table is a row. */
export function rowKeyOf([tableKey, value]: Pair): Key | undefined {
  return tableKey.startsWith(ROW_PREFIX) && value.length > 0 ? tableKey.slice(ROW_PREFIX.length) : undefined
}

/** The key of a row in its range's table. */
export function rowTableKey(key: Key): string {
  return ROW_PREFIX + key
}
