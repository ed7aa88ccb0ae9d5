/**
 * An index entry says that a row may have a term. Its key is the index's id, the term and the row's key, so entries sort by
 * term. They are placed near the end of the key space, and belong to the ranges there.
 */
import { createHash } from 'node:crypto'
import { asBuffer, type Key, prefixSpan, type Span } from '../base/keys.js'
import type { Pair } from '../base/ports.js'

const ROOT = '\xff\xff\xff'
const ID_BYTES = 4
const TERM_AT = ROOT.length + ID_BYTES

/** Of a longer row key, an entry's key has this much and a hash. So it is never longer than a row's key may be. */
const ROW_KEY_BYTES_MAX = 512
const DIGEST_BYTES = 16

/** An entry's value is its stamp, and then its tail: the term's length, and the row's key if that is long. */
export const STAMP_BYTES = 16

export const LAST_STAMP: Uint8Array = Buffer.alloc(STAMP_BYTES, 0xff)

export interface Posting {
  /** The index's id. */
  id: number
  /** No term of an index is the start of another. */
  term: string
  /** The row's key. */
  key: Key
}

/** Stamps rise for a key through all its primaries, since its owners' epochs and each one's terms do. */
export function encodeStamp(epoch: number, term: number, count: number): Uint8Array {
  const stamp = Buffer.allocUnsafe(STAMP_BYTES)
  stamp.writeUIntBE(count, stamp.writeUInt32BE(term, stamp.writeUIntBE(epoch, 0, 6)), 6)
  return stamp
}

export function digestOf(text: string): string {
  return createHash('sha256').update(text, 'utf16le').digest().toString('latin1', 0, DIGEST_BYTES)
}

export function liesAmongEntries(key: Key): boolean {
  return key.startsWith(ROOT)
}

export function entryPrefix(id: number): Key {
  return ROOT + String.fromCharCode(id >>> 24, (id >>> 16) & 0xff, (id >>> 8) & 0xff, id & 0xff)
}

/** The entries whose terms begin so. */
export function entrySpan(id: number, termStart = ''): Span {
  return prefixSpan(entryPrefix(id) + termStart)
}

export function entryKeyOf({ id, term, key }: Posting): Key {
  return entryPrefix(id) + term + rowKeyPart(key)
}

export function rowKeyPart(key: Key): string {
  return key.length > ROW_KEY_BYTES_MAX ? key.slice(0, ROW_KEY_BYTES_MAX) + digestOf(key) : key
}

export function indexIdOf(entryKey: Key): number {
  let id = 0
  for (let at = ROOT.length; at < TERM_AT; at++) id = 256 * id + entryKey.charCodeAt(at)
  return id
}

export function entryTailOf({ term, key }: Posting): Uint8Array {
  const longKey = key.length > ROW_KEY_BYTES_MAX ? key : ''
  const tail = Buffer.allocUnsafe(2 + longKey.length)
  tail.writeUInt16BE(term.length)
  if (longKey) tail.write(longKey, 2, 'latin1')
  return tail
}

/** For an entry's key and tail. */
export function postingOf([entryKey, tail]: Pair): Posting {
  const keyAt = TERM_AT + 256 * (tail[0] ?? 0) + (tail[1] ?? 0)
  const key = tail.length > 2 ? asBuffer(tail).toString('latin1', 2) : entryKey.slice(keyAt)
  return { id: indexIdOf(entryKey), term: entryKey.slice(TERM_AT, keyAt), key }
}

export function withoutStamp([entryKey, value]: Pair): Pair {
  return [entryKey, value.subarray(STAMP_BYTES)]
}
