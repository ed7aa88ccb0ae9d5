import { invalid, RangewaveError } from './errors.js'
import { END, isByteString, type Key } from './keys.js'
import { sum } from './sum.js'

export const KEY_BYTES_MAX = 4096
export const VALUE_BYTES_MAX = 1024 * 1024

/** A hundred years. Deadlines then fit in 48 bits. */
export const TTL_MS_MAX = 36_525 * 24 * 3600 * 1000

/** The number of keys in a batch, and the bytes of its keys and values. */
export interface BatchSize {
  readonly keys: number
  readonly bytes: number
}

/** The largest batch or transaction. It travels in parts. */
export const BATCH_MAX: BatchSize = { keys: 100_000, bytes: 64 * 1024 * 1024 }

/** The most that one request may carry. Below cluster level 2 it is also the largest batch or transaction. */
export const REQUEST_MAX: BatchSize = { keys: 10_000, bytes: 8 * 1024 * 1024 }

/** Holds the largest request with its headers. A longer frame is malformed. */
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

export function checkTtl(ttlMs: number): void {
  if (!(ttlMs > 0 && ttlMs <= TTL_MS_MAX)) throw invalid('a ttl must be more than zero, and at most 100 years')
}

export function fits(size: BatchSize, max: BatchSize): boolean {
  return size.keys <= max.keys && size.bytes <= max.bytes
}

/** `advice` is added to the error's message. */
export function checkBatch(size: BatchSize, max: BatchSize, advice = ''): void {
  if (fits(size, max)) return
  const [found, limit] =
    size.keys > max.keys ? [`${size.keys} keys`, max.keys] : [`${size.bytes} bytes`, `${max.bytes / 2 ** 20} MiB`]
  throw new RangewaveError('TOO_LARGE', `a batch of ${found} is over the limit of ${limit}${advice}`)
}

export function totalSize(sizes: readonly BatchSize[]): BatchSize {
  return { keys: sum(sizes.map(({ keys }) => keys)), bytes: sum(sizes.map(({ bytes }) => bytes)) }
}
