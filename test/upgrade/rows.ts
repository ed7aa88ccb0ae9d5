import { createHash } from 'node:crypto'
import type { Client } from '../../src/index.js'

export type Db = Client<Uint8Array, Uint8Array>

/** Rows by key in hex, in the order of a scan. A value is given by its digest, which keeps a diff readable. */
export type Rows = Map<string, { digest: string; version: number }>

/** Enough for a join to take several pieces of 500 rows. */
export const ROW_COUNT = 8000

/** The keys that `writeEdgeCases` deletes last, so that the highest versions given out belong to no row. */
export const DELETED_KEYS = [10, ROW_COUNT / 2, ROW_COUNT - 10].map((index) => rowKey(index))

export function rowKey(index: number, suffix = ''): string {
  return `row/${String(index).padStart(5, '0')}${suffix}`
}

export const bytes = (text: string): Buffer => Buffer.from(text)
export const hex = (key: string | Uint8Array): string => Buffer.from(key).toString('hex')
export const digestOf = (value: string | Uint8Array): string => createHash('sha256').update(value).digest('base64')

/** Rows of one size, so that joins cut them into ranges evenly. */
export function writeBulk(db: Db): Promise<void> {
  const row = (index: number) => ({ key: rowKey(index), value: Buffer.alloc(120, `${index},`) })
  return db.putMany(Array.from({ length: ROW_COUNT }, (_, index) => row(index)))
}

/** Every kind of key, value and write, across the ranges. Gives the last version of each of `DELETED_KEYS`. */
export async function writeEdgeCases(db: Db): Promise<number[]> {
  const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
  await db.putMany([
    { key: Buffer.of(0), value: everyByte },
    { key: everyByte, value: bytes('every byte in a key') },
    { key: Buffer.concat([bytes(rowKey(3000)), Buffer.of(0x80, 0, 0xff)]), value: Buffer.of(0xc3) },
    { key: 'GR/Αθήνα 🌊', value: bytes('{"lat":37.98}') },
    { key: 'empty', value: bytes('') },
    { key: rowKey(5000, '/large'), value: Buffer.alloc(40_000, everyByte) },
    { key: Buffer.alloc(4096, 0xff), value: bytes('the last key') },
  ])
  await db.deleteRange({ gte: rowKey(2000), lt: rowKey(2020) })
  await db.batch([
    { type: 'del', key: rowKey(1) },
    { type: 'put', key: rowKey(ROW_COUNT - 1), value: bytes('from a batch') },
  ])
  await db.transaction(async (tx) => {
    tx.put(rowKey(2), (await tx.get(rowKey(ROW_COUNT - 2)))!)
    tx.del(rowKey(ROW_COUNT - 2))
  })
  const versions = await Promise.all(DELETED_KEYS.map(async (key) => (await db.put(key, bytes('doomed'))).version))
  await Promise.all(DELETED_KEYS.map((key) => db.del(key)))
  return versions
}

export async function readRows(db: Db, include: (key: string) => boolean = () => true): Promise<Rows> {
  const rows: Rows = new Map()
  for await (const { key, value, version } of db.range()) {
    if (include(Buffer.from(key).toString())) rows.set(hex(key), { digest: digestOf(value), version })
  }
  return rows
}
