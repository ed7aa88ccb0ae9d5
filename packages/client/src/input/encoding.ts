import {
  asBuffer,
  checkKey,
  EVERYTHING,
  intersect,
  invalid,
  type Key,
  KEY_BYTES_MAX,
  keyAfter,
  keyBytes,
  keyText,
  maxKey,
  messageOf,
  minKey,
  prefixSpan,
  type Span,
  toKey,
} from '@rangewave/protocol'
import type { Bounds, KeyInput } from './options.js'

export type ValueEncoding = 'utf8' | 'json' | 'view'
export type KeyEncoding = 'utf8' | 'view'

export interface Encodings<V, K> {
  valueEncoding: ValueEncoding
  encodeValue: (value: unknown) => Uint8Array
  decodeValue: (bytes: Uint8Array) => V
  decodeKey: (key: Key) => K
}

/** UTF-8 would turn half a surrogate pair into U+FFFD, and so lose it. */
function textOrBytes(what: string, input: unknown): string | Uint8Array {
  if (input instanceof Uint8Array) return input
  if (typeof input !== 'string') throw invalid(`a ${what} must be a string or bytes, not ${typeof input}`)
  if (!input.isWellFormed()) throw invalid(`a ${what} holds half of a surrogate pair, which UTF-8 cannot store`)
  return input
}

/** Bytes are copied, since the caller may fill them again before they are sent. */
function encodePlain(value: unknown): Uint8Array {
  const input = textOrBytes('value', value)
  return typeof input === 'string' ? Buffer.from(input) : copyOf(input)
}

/** `Buffer.from` first tries out every other kind of argument. */
function copyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafe(bytes.length)
  copy.set(bytes)
  return copy
}

function encodeJson(value: unknown): Uint8Array {
  try {
    return Buffer.from(JSON.stringify(value))
  } catch (error) {
    throw invalid(`a value has no JSON form: ${value === undefined ? 'it is undefined' : messageOf(error)}`)
  }
}

function decodeJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(asBuffer(bytes).toString())
  } catch {
    throw invalid("a stored value is not JSON; read it with valueEncoding 'utf8' or 'view'")
  }
}

const VALUE_ENCODINGS = {
  utf8: { encodeValue: encodePlain, decodeValue: (bytes: Uint8Array) => asBuffer(bytes).toString() },
  json: { encodeValue: encodeJson, decodeValue: decodeJson },
  // A copy, so that a value that is kept does not keep its whole page.
  view: { encodeValue: encodePlain, decodeValue: copyOf },
}

const KEY_DECODERS = { utf8: keyText, view: keyBytes }

export function encodingsFor<V, K>(value: ValueEncoding = 'utf8', key: KeyEncoding = 'utf8'): Encodings<V, K> {
  if (!Object.hasOwn(VALUE_ENCODINGS, value)) throw invalid("valueEncoding must be 'utf8', 'json' or 'view'")
  if (!Object.hasOwn(KEY_DECODERS, key)) throw invalid("keyEncoding must be 'utf8' or 'view'")
  return { valueEncoding: value, ...VALUE_ENCODINGS[value], decodeKey: KEY_DECODERS[key] } as Encodings<V, K>
}

export function encodeKey(input: KeyInput): Key {
  const key = toKey(textOrBytes('key', input))
  checkKey(key)
  return key
}

export function encodeKeys(keys: Iterable<KeyInput>): Key[] {
  const isOneKey = typeof keys === 'string' || keys instanceof Uint8Array
  if (isOneKey || typeof keys?.[Symbol.iterator] !== 'function') throw invalid('getMany takes a list of keys')
  return Array.from(keys, encodeKey)
}

export function spanOf(bounds: Bounds): Span {
  const { gt, gte, lt, lte, prefix } = bounds
  // One byte more than any key has orders a longer bound just as well.
  const bound = (input: KeyInput): Key => toKey(textOrBytes('bound', input)).slice(0, KEY_BYTES_MAX + 1)
  let { lo, hi } = EVERYTHING
  if (gte !== undefined) lo = bound(gte)
  if (gt !== undefined) lo = maxKey(lo, keyAfter(bound(gt)))
  if (lt !== undefined) hi = bound(lt)
  if (lte !== undefined) hi = minKey(hi, keyAfter(bound(lte)))
  return prefix === undefined ? { lo, hi } : intersect({ lo, hi }, prefixSpan(bound(prefix)))
}
