import { Readable } from 'node:stream'
import { importFile, type ImportOptions } from '../src/index.js'

/** Imports a file that arrives in pieces of `pieceBytes`, into a map of hex keys and values. */
export async function importBytes(file: string | Buffer, options: ImportOptions = {}, pieceBytes = 65_536) {
  const bytes = Buffer.from(file)
  const pieces = []
  for (let at = 0; at < bytes.length; at += pieceBytes) pieces.push(bytes.subarray(at, at + pieceBytes))
  const stored = new Map<string, string>()
  const sink = {
    async putMany(rows: { key: Uint8Array; value: Uint8Array }[]) {
      for (const { key, value } of rows)
        stored.set(Buffer.from(key).toString('hex'), Buffer.from(value).toString('hex'))
    },
  }
  const outcome = await importFile(sink, Readable.from(pieces), options).then(
    (report) => ({ report, error: undefined }),
    (error: Error) => ({ report: undefined, error: error.message }),
  )
  const text = (hex: string) => Buffer.from(hex, 'hex').toString()
  return { ...outcome, stored, rows: Object.fromEntries([...stored].map(([key, value]) => [text(key), text(value)])) }
}
