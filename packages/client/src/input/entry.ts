import { type Pair, rowExpiryMs, rowValue, rowVersion } from '@rangewave/protocol'
import type { Encodings } from './encoding.js'

export interface Entry<V = string, K = string> {
  key: K
  value: V
  /** Rises with every write of the key, and never repeats. */
  version: number
  /** The milliseconds that it has left. Only a row that expires has this. */
  ttl?: number
}

export function entryOf<V, K>({ decodeKey, decodeValue }: Encodings<V, K>, [key, row]: Pair): Entry<V, K> {
  const entry = { key: decodeKey(key), value: decodeValue(rowValue(row)), version: rowVersion(row) }
  const ttl = rowExpiryMs(row)
  return ttl === undefined ? entry : { ...entry, ttl }
}
