import { invalid, RangewaveError } from '../base/errors.js'
import { asBuffer } from '../base/keys.js'
import type { Pair } from '../base/ports.js'

/** Each pair is a 16-bit key length, a 32-bit value length, the key's bytes and the value. */
export const PAIR_HEADER_BYTES = 6

export function packPairs(pairs: readonly Pair[]): Uint8Array {
  let size = 0
  for (const [key, value] of pairs) size += PAIR_HEADER_BYTES + key.length + value.length
  const packed = Buffer.allocUnsafe(size)
  let at = 0
  for (const [key, value] of pairs) {
    at = writePairHead(packed, at, key, value.length)
    packed.set(value, at)
    at += value.length
  }
  return packed
}

/** Writes all of a pair but its value, and gives where that goes. */
export function writePairHead(packed: Buffer, start: number, key: string, valueBytes: number): number {
  let at = packed.writeUInt32BE(valueBytes, packed.writeUInt16BE(key.length, start))
  for (let index = 0; index < key.length; index++) packed[at++] = key.charCodeAt(index)
  return at
}

/** Calls `visit` with each key, and where its value lies. */
export function forEachPair(packed: Buffer, visit: (key: string, start: number, end: number) => void): void {
  for (let at = 0; at < packed.length;) {
    const keyAt = at + PAIR_HEADER_BYTES
    if (keyAt > packed.length) throw malformed()
    const valueAt = keyAt + packed.readUInt16BE(at)
    at = valueAt + packed.readUInt32BE(at + 2)
    if (at > packed.length) throw malformed()
    visit(packed.toString('latin1', keyAt, valueAt), valueAt, at)
  }
}

/** The values share memory with `bytes`. */
export function unpackPairs(bytes: Uint8Array): Pair[] {
  const packed = asBuffer(bytes)
  const pairs: Pair[] = []
  forEachPair(packed, (key, start, end) => pairs.push([key, packed.subarray(start, end)]))
  return pairs
}

export function unpackKeys(bytes: Uint8Array): string[] {
  const keys: string[] = []
  forEachPair(asBuffer(bytes), (key) => keys.push(key))
  return keys
}

function malformed(): RangewaveError {
  return invalid('malformed rows: a length runs past the end')
}
