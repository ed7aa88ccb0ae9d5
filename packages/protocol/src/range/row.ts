import { invalid } from '../base/errors.js'
import { asBuffer, type Key } from '../base/keys.js'
import { type BatchSize, checkBatch, checkKey, checkValue, REQUEST_MAX } from '../base/limits.js'
import { packPairs, unpackPairs } from '../wire/packing.js'
import { NO_BYTES } from '../wire/schema.js'

/** A row, on disk and on the wire, is a flags byte, a 48-bit version and the value. Only mutations use the flags. */
export const ROW_HEADER_BYTES = 7

export function encodeRow(version: number, value: Uint8Array, flags = 0): Uint8Array {
  const row = Buffer.allocUnsafe(ROW_HEADER_BYTES + value.length)
  row[0] = flags
  row.writeUIntBE(version, 1, 6)
  row.set(value, ROW_HEADER_BYTES)
  return row
}

export function rowVersion(row: Uint8Array): number {
  return asBuffer(row).readUIntBE(1, 6)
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

export interface Mutation {
  key: Key
  /** Undefined deletes. */
  value: Uint8Array | undefined
  /** The version that the key must have, which may be `ABSENT`. */
  ifVersion?: number | undefined
}

const DELETE = 1
const CONDITIONAL = 2

export function packMutations(mutations: readonly Mutation[]): Uint8Array {
  return packPairs(
    mutations.map(({ key, value, ifVersion }) => {
      const flags = (value ? 0 : DELETE) | (ifVersion === undefined ? 0 : CONDITIONAL)
      return [key, encodeRow(ifVersion ?? 0, value ?? NO_BYTES, flags)]
    }),
  )
}

export function unpackMutations(packed: Uint8Array): Mutation[] {
  return unpackPairs(packed).map(([key, row]) => {
    const flags = row[0] ?? 0
    // These bytes go into the log as they are, and no limit counts what follows a delete.
    const padded = (flags & DELETE) !== 0 && row.length > ROW_HEADER_BYTES
    if (row.length < ROW_HEADER_BYTES || flags > (DELETE | CONDITIONAL) || padded) {
      throw invalid('malformed write: a row has a bad header')
    }
    const value = flags & DELETE ? undefined : rowValue(row)
    return { key, value, ifVersion: flags & CONDITIONAL ? rowVersion(row) : undefined }
  })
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
