import { invalid } from '../base/errors.js'
import { asBuffer, type Key, viewOf } from '../base/keys.js'
import { type BatchSize, checkBatch, checkKey, checkTtl, checkValue, REQUEST_MAX } from '../base/limits.js'
import { forEachPair, PAIR_HEADER_BYTES, writePairHead } from '../wire/packing.js'

/**
 * A row, on disk and on the wire, is a flags byte, a 48-bit version and the value. One that expires has a 48-bit time before
 * its value: in a range, its deadline on that range's clock, and anywhere else, the time that it has left.
 */
export const ROW_HEADER_BYTES = 7
const EXPIRY_BYTES = 6

/** The flags. Stored rows use only `EXPIRES`. */
const DELETE = 1
const CONDITIONAL = 2
const EXPIRES = 4

export function encodeRow(version: number, value: Uint8Array, expiryMs?: number): Uint8Array {
  const row = Buffer.allocUnsafe(headerBytes(expiryMs) + value.length)
  row.set(value, writeHeader(row, 0, 0, version, expiryMs))
  return row
}

function headerBytes(expiryMs: number | undefined): number {
  return expiryMs === undefined ? ROW_HEADER_BYTES : ROW_HEADER_BYTES + EXPIRY_BYTES
}

/** Gives where the value goes. */
function writeHeader(packed: Buffer, at: number, flags: number, version: number, expiryMs: number | undefined): number {
  packed[at] = expiryMs === undefined ? flags : flags | EXPIRES
  const end = packed.writeUIntBE(version, at + 1, 6)
  return expiryMs === undefined ? end : packed.writeUIntBE(expiryMs, end, EXPIRY_BYTES)
}

export function rowExpires(row: Uint8Array): boolean {
  return ((row[0] ?? 0) & EXPIRES) !== 0
}

/** The row's deadline or time left. Undefined if it never expires. */
export function rowExpiryMs(row: Uint8Array): number | undefined {
  return rowExpires(row) ? asBuffer(row).readUIntBE(ROW_HEADER_BYTES, EXPIRY_BYTES) : undefined
}

/** An expiring row with its time converted, or with none. Any other row is given back as it is. */
export function mapExpiry(row: Uint8Array, convert: (expiryMs: number) => number | undefined): Uint8Array {
  const expiryMs = rowExpiryMs(row)
  return expiryMs === undefined ? row : encodeRow(rowVersion(row), rowValue(row), convert(expiryMs))
}

export function rowVersion(row: Uint8Array): number {
  let version = 0
  for (let at = 1; at < ROW_HEADER_BYTES; at++) version = 256 * version + (row[at] ?? 0)
  return version
}

export function rowValue(row: Uint8Array): Uint8Array {
  return row.subarray(rowExpires(row) ? ROW_HEADER_BYTES + EXPIRY_BYTES : ROW_HEADER_BYTES)
}

/** What a row adds to its range's `bytes`: its key, its value and any deadline. */
export function rowBytes(key: Key, row: Uint8Array): number {
  return key.length + row.length - ROW_HEADER_BYTES
}

/** The version of a key that has no row. */
export const ABSENT = 0

export const VERSION_MAX = 2 ** 48 - 1

/** The row that a mutation replaces. `bytes` is its `rowBytes`, and 0 if its version is `ABSENT`. */
export interface Prior {
  version: number
  bytes: number
  expires?: boolean
}

export interface Mutation {
  key: Key
  /** Undefined deletes. */
  value: Uint8Array | undefined
  /** The version that the key must have, which may be `ABSENT`. */
  ifVersion?: number | undefined
  /** From cluster level 2: the life of the new row, in whole milliseconds. */
  ttlMs?: number | undefined
  /** Set as it is applied, if the primary logged it. */
  prior?: Prior | undefined
}

/** As pairs of a key and a row, whose version is the one that the key must have. */
export function packMutations(mutations: readonly Mutation[]): Uint8Array {
  let size = sizeOf(mutations).bytes
  for (const { ttlMs } of mutations) size += PAIR_HEADER_BYTES + headerBytes(ttlMs)
  const packed = Buffer.allocUnsafe(size)
  let at = 0
  for (const { key, value, ifVersion, ttlMs } of mutations) {
    at = writePairHead(packed, at, key, headerBytes(ttlMs) + (value?.length ?? 0))
    at = writeHeader(
      packed,
      at,
      (value ? 0 : DELETE) | (ifVersion === undefined ? 0 : CONDITIONAL),
      ifVersion ?? 0,
      ttlMs,
    )
    if (value) packed.set(value, at)
    at += value?.length ?? 0
  }
  return packed
}

export function unpackMutations(bytes: Uint8Array): Mutation[] {
  const packed = asBuffer(bytes)
  const mutations: Mutation[] = []
  forEachPair(packed, (key, start, end) => {
    const flags = packed[start] ?? 0
    // These bytes go into the log as they are, and no limit counts what follows a delete.
    const padded = (flags & DELETE) !== 0 && end - start > ROW_HEADER_BYTES
    const valueAt = start + ROW_HEADER_BYTES + (flags & EXPIRES ? EXPIRY_BYTES : 0)
    if (end < valueAt || flags > (DELETE | CONDITIONAL | EXPIRES) || padded) {
      throw invalid('malformed write: a row has a bad header')
    }
    const value = flags & DELETE ? undefined : viewOf(packed, valueAt, end)
    const ifVersion = flags & CONDITIONAL ? packed.readUIntBE(start + 1, 6) : undefined
    const ttlMs = flags & EXPIRES ? packed.readUIntBE(start + ROW_HEADER_BYTES, EXPIRY_BYTES) : undefined
    mutations.push({ key, value, ifVersion, ttlMs, prior: undefined })
  })
  return mutations
}

export function sizeOf(mutations: readonly Mutation[]): BatchSize {
  let bytes = 0
  for (const { key, value } of mutations) bytes += key.length + (value?.length ?? 0)
  return { keys: mutations.length, bytes }
}

/** Both the client and the peer call this. */
export function checkMutations(mutations: readonly Mutation[], max = REQUEST_MAX): void {
  for (const { key, value, ttlMs } of mutations) {
    checkKey(key)
    if (ttlMs !== undefined) checkTtl(ttlMs)
    if (value) checkValue(value)
  }
  checkBatch(sizeOf(mutations), max)
}

export function hasTtl({ ttlMs }: Mutation): boolean {
  return ttlMs !== undefined
}
