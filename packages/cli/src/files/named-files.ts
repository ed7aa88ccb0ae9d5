import { createReadStream, fstatSync, openSync } from 'node:fs'
import { fileError } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'

/** All of a stream, or undefined if it holds more than `bytesMax`. */
export async function readUpTo(stream: AsyncIterable<Buffer>, bytesMax: number): Promise<Buffer | undefined> {
  const pieces: Buffer[] = []
  let bytes = 0
  for await (const piece of stream) {
    bytes += piece.length
    if (bytes > bytesMax) return undefined
    pieces.push(piece)
  }
  return Buffer.concat(pieces)
}

interface Input {
  stream: AsyncIterable<Buffer>
  /** How much is read, where the size is known. */
  percent(): string
}

export function openInput(file: string): Input {
  if (file === '-') return { stream: process.stdin, percent: () => '' }
  let fd: number
  try {
    fd = openSync(file, 'r')
  } catch (error) {
    throw fileError(`read ${file}`, error)
  }
  const stats = fstatSync(fd)
  if (stats.isDirectory()) throw invalid(`${file} is a folder; name a file in it`)
  const stream = createReadStream(file, { fd })
  return { stream, percent: () => (stats.size > 0 ? `, ${Math.floor((100 * stream.bytesRead) / stats.size)}%` : '') }
}
