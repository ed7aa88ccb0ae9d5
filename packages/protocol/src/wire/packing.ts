import { invalid, RangewaveError } from '../base/errors.js'
import { asBuffer } from '../base/keys.js'
import type { Pair } from '../base/ports.js'

/** Each pair is a 16-bit key length, a 32-bit value length, the key's bytes and the value. */
const HEADER_BYTES = 6

export function packPairs(pairs: readonly Pair[]): Uint8Array {
  let size = 0
  for (const [key, value] of pairs) size += HEADER_BYTES + key.length + value.length
  const packed = Buffer.allocUnsafe(size)
  let at = 0
  for (const [key, value] of pairs) {
    at = packed.writeUInt16BE(key.length, at)
    at = packed.writeUInt32BE(value.length, at)
    for (let index = 0; index < key.length; index++) packed[at++] = key.charCodeAt(index)
    packed.set(value, at)
    at += value.length
  }
  return packed
}

/** The values share memory with `bytes`. */
export function unpackPairs(bytes: Uint8Array): Pair[] {
  const packed = asBuffer(bytes)
  const pairs: Pair[] = []
  for (let at = 0; at < packed.length;) {
    const keyAt = at + HEADER_BYTES
    if (keyAt > packed.length) throw malformed()
    const valueAt = keyAt + packed.readUInt16BE(at)
    at = valueAt + packed.readUInt32BE(at + 2)
    if (at > packed.length) throw malformed()
    pairs.push([packed.toString('latin1', keyAt, valueAt), packed.subarray(valueAt, at)])
  }
  return pairs
}

function malformed(): RangewaveError {
  return invalid('malformed rows: a length runs past the end')
}
