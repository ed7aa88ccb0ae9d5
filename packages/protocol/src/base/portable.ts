import { isUtf8 } from 'node:buffer'
import { asBuffer } from './keys.js'

/** Parts that an entry lacks are left out. */
export interface ByteEntry {
  key: Uint8Array
  value?: Uint8Array
  version?: number
}

/** An entry as JSON holds it, with every byte: a key or value that is not UTF-8 is in base64, and marked so. */
export interface PortableEntry {
  key: string
  keyEncoding?: 'base64'
  value?: string
  valueEncoding?: 'base64'
  version?: number
}

export function portableEntry(entry: ByteEntry): PortableEntry {
  const [key, keyEncoding] = encode(entry.key)
  const [value, valueEncoding] = entry.value ? encode(entry.value) : []
  return { key, keyEncoding, value, valueEncoding, version: entry.version }
}

function encode(input: Uint8Array): [text: string, encoding?: 'base64'] {
  const bytes = asBuffer(input)
  return isUtf8(bytes) ? [bytes.toString()] : [bytes.toString('base64'), 'base64']
}

/** Stands beside each `ttl`, as `ttlUnit`. By it `import` tells an expiry from a user's own field of that name. */
export const TTL_UNIT = 'ms'

/** `ttl` is the milliseconds left to a row that expires. */
export type ExpiringEntry = ByteEntry & { ttl?: number | undefined }

/** A row as a line of an export. */
export function exportedEntry(entry: ExpiringEntry): object {
  const portable = portableEntry(entry)
  return entry.ttl === undefined ? portable : { ...portable, ttl: entry.ttl, ttlUnit: TTL_UNIT }
}
