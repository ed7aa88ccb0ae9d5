import { invalid } from '../base/errors.js'
import { asBuffer, type Key, viewOf } from '../base/keys.js'
import { type BatchSize, checkBatch, checkKey, checkValue, REQUEST_MAX } from '../base/limits.js'
import { forEachPair, PAIR_HEADER_BYTES, writePairHead } from '../wire/packing.js'

/** A row, on disk and on the wire, is a flags byte, a 48-bit version and the value. Only mutations use the flags. */
export const ROW_HEADER_BYTES = 7

export function encodeRow(version: number, value: Uint8Array): Uint8Array {
  const row = Buffer.allocUnsafe(ROW_HEADER_BYTES + value.length)
  row[0] = 0
  row.writeUIntBE(version, 1, 6)
  row.set(value, ROW_HEADER_BYTES)
  return row
}

export function rowVersion(row: Uint8Array): number {
  let version = 0
  for (let at = 1; at < ROW_HEADER_BYTES; at++) version = 256 * version + (row[at] ?? 0)
  return version
}

export function rowValue(row: Uint8Array): Uint8Array {
  return row.subarray(ROW_HEADER_BYTES)
}

/** What a row adds to its range's `bytes`: its key and its value. */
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
}

export interface Mutation {
  key: Key
  /** Undefined deletes. */
  value: Uint8Array | undefined
  /** The version that the key must have, which may be `ABSENT`. */
  ifVersion?: number | undefined
  /** Set as it is applied, if the primary logged it. */
  prior?: Prior | undefined
}

const DELETE = 1
const CONDITIONAL = 2

/** As pairs of a key and a row, whose version is the one that the key must have. */
export function packMutations(mutations: readonly Mutation[]): Uint8Array {
  const packed = Buffer.allocUnsafe(sizeOf(mutations).bytes + mutations.length * (PAIR_HEADER_BYTES + ROW_HEADER_BYTES))
  let at = 0
  for (const { key, value, ifVersion } of mutations) {
    at = writePairHead(packed, at, key, ROW_HEADER_BYTES + (value?.length ?? 0))
    packed[at] = (value ? 0 : DELETE) | (ifVersion === undefined ? 0 : CONDITIONAL)
    at = packed.writeUIntBE(ifVersion ?? 0, at + 1, 6)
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
    if (end - start < ROW_HEADER_BYTES || flags > (DELETE | CONDITIONAL) || padded) {
      throw invalid('malformed write: a row has a bad header')
    }
    const value = flags & DELETE ? undefined : viewOf(packed, start + ROW_HEADER_BYTES, end)
    const ifVersion = flags & CONDITIONAL ? packed.readUIntBE(start + 1, 6) : undefined
    mutations.push({ key, value, ifVersion, prior: undefined })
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
  for (const { key, value } of mutations) {
    checkKey(key)
    if (value) checkValue(value)
  }
  checkBatch(sizeOf(mutations), max)
}
