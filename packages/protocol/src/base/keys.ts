/**
 * A key or a boundary between keys, as a byte string: one character, U+0000 to U+00FF, for each byte.
 * So `<` is byte order, and a key can index a `Map`. Users' strings become keys only through `toKey`.
 */
export type Key = string

/** The boundary before every key. */
export const START: Key = ''

/** The boundary after every key. It is no byte, so nothing sorts after it. */
export const END: Key = '\u0100'

/** The keys from `lo` up to, but without, `hi`. */
export interface Span {
  lo: Key
  hi: Key
}

export type Side = 'left' | 'right'

export const SIDES: readonly Side[] = ['left', 'right']

export const EVERYTHING: Readonly<Span> = { lo: START, hi: END }

const NOT_ASCII = /[\u0080-\uffff]/
const NOT_BYTE = /[\u0100-\uffff]/

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

/** Like `subarray`, for paths that run once for each row: it takes a fraction of the time, and gives no `Buffer`. */
export function viewOf(bytes: Uint8Array, start: number, end: number): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset + start, end - start)
}

export function toKey(input: string | Uint8Array): Key {
  if (typeof input !== 'string') return asBuffer(input).toString('latin1')
  return NOT_ASCII.test(input) ? Buffer.from(input, 'utf8').toString('latin1') : input
}

export function keyBytes(key: Key): Buffer {
  return Buffer.from(key, 'latin1')
}

export function keyText(key: Key): string {
  return NOT_ASCII.test(key) ? keyBytes(key).toString('utf8') : key
}

export function keyHex(key: Key): string {
  return keyBytes(key).toString('hex')
}

export function isByteString(text: string): boolean {
  return !NOT_BYTE.test(text)
}

export function compareKeys(a: Key, b: Key): number {
  return a < b ? -1 : a > b ? 1 : 0
}

export function minKey(a: Key, b: Key): Key {
  return a < b ? a : b
}

export function maxKey(a: Key, b: Key): Key {
  return a > b ? a : b
}

/** The next possible key. */
export function keyAfter(key: Key): Key {
  return key + '\x00'
}

export function prefixSpan(prefix: Key): Span {
  let end = prefix.length
  while (end > 0 && prefix.charCodeAt(end - 1) === 0xff) end--
  const hi = end === 0 ? END : prefix.slice(0, end - 1) + String.fromCharCode(prefix.charCodeAt(end - 1) + 1)
  return { lo: prefix, hi }
}

export function contains(span: Span, key: Key): boolean {
  return key >= span.lo && key < span.hi
}

export function isEmpty(span: Span): boolean {
  return span.lo >= span.hi
}

export function intersect(a: Span, b: Span): Span {
  return { lo: maxKey(a.lo, b.lo), hi: minKey(a.hi, b.hi) }
}

export function overlaps(a: Span, b: Span): boolean {
  return !isEmpty(intersect(a, b))
}

export function edge(span: Span, side: Side): Key {
  return side === 'left' ? span.lo : span.hi
}

export function opposite(side: Side): Side {
  return side === 'left' ? 'right' : 'left'
}

/** The part of `span` on one side of `boundary`. */
export function slice(span: Span, side: Side, boundary: Key): Span {
  return side === 'left' ? { lo: span.lo, hi: boundary } : { lo: boundary, hi: span.hi }
}

/** A short boundary strictly inside `span` and near its middle, unless there is none. */
export function midpoint({ lo, hi }: Span): Key | undefined {
  let shared = ''
  for (let index = 0, bounded = true; ; index++) {
    const low = index < lo.length ? lo.charCodeAt(index) : 0
    if (bounded && index >= hi.length) return undefined
    const high: number = bounded ? hi.charCodeAt(index) : 0x100
    if (high - low > 1) return shared + String.fromCharCode((low + high) >> 1)
    bounded &&= high === low
    shared += String.fromCharCode(low)
  }
}
