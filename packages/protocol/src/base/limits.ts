import { invalid, RangewaveError } from './errors.js'
import { END, isByteString, type Key } from './keys.js'

export const KEY_BYTES_MAX = 4096
export const VALUE_BYTES_MAX = 1024 * 1024
export const BATCH_KEYS_MAX = 10_000
export const BATCH_BYTES_MAX = 8 * 1024 * 1024

/** Holds the largest batch with its headers. A longer frame is malformed. */
export const FRAME_BYTES_MAX = 16 * 1024 * 1024

export function checkKey(key: Key): void {
  if (key.length === 0) throw invalid('a key must have at least one byte')
  if (key.length > KEY_BYTES_MAX) {
    throw new RangewaveError('TOO_LARGE', `a key of ${key.length} bytes is over the limit of ${KEY_BYTES_MAX}`)
  }
  if (!isByteString(key)) throw invalid('a key must be made of bytes')
}

/** A bound may have one byte more than any key, and the boundary just after it one more again. */
export function isBoundary(key: Key): boolean {
  return key === END || (key.length <= KEY_BYTES_MAX + 2 && isByteString(key))
}

export function checkValue(value: Uint8Array): void {
  if (value.length > VALUE_BYTES_MAX) {
    throw new RangewaveError('TOO_LARGE', `a value of ${value.length} bytes is over the limit of 1 MiB`)
  }
}

export function checkBatch(keys: number, bytes: number): void {
  if (keys > BATCH_KEYS_MAX) {
    throw new RangewaveError('TOO_LARGE', `a batch of ${keys} keys is over the limit of ${BATCH_KEYS_MAX}`)
  }
  if (bytes > BATCH_BYTES_MAX) {
    throw new RangewaveError('TOO_LARGE', `a batch of ${bytes} bytes is over the limit of 8 MiB`)
  }
}
