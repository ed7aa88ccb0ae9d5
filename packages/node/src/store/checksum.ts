import { crc32 } from 'node:zlib'
import { DamageError, hashText, viewOf } from '@rangewave/protocol'

/** A stored value ends with a CRC-32 that starts from the hash of its key, so it fits no other key. */
const CRC_BYTES = 4

/** The CRC-32 of any bytes that end with their own. */
const CRC_RESIDUE = 0x2144df1c

export function withChecksum(key: string, value: Uint8Array): Buffer {
  const stored = Buffer.allocUnsafe(value.length + CRC_BYTES)
  stored.set(value)
  stored.writeUInt32LE(crcOf(value, hashText(key)), value.length)
  return stored
}

export function hasChecksum(key: string, stored: Uint8Array): boolean {
  return stored.length >= CRC_BYTES && crc32(stored, hashText(key)) === CRC_RESIDUE
}

/** The value without its checksum. The message leaves the key out, since it goes to the log. */
export function verified(key: string, stored: Uint8Array): Uint8Array {
  if (!hasChecksum(key, stored)) throw new DamageError('a stored row does not match its checksum')
  return viewOf(stored, 0, stored.length - CRC_BYTES)
}

/** zlib forgets the seed when it is given no bytes. */
export function crcOf(bytes: Uint8Array, seed = 0): number {
  return bytes.length === 0 ? seed : crc32(bytes, seed)
}
