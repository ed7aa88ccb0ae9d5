import { createReadStream, fstatSync, openSync } from 'node:fs'
import { getSystemErrorMap } from 'node:util'
import { invalid, messageOf, type RangewaveError } from '@rangewave/protocol'

/** A system error on a file that the user named, in plain words. */
export function fileError(action: string, error: unknown): RangewaveError {
  const { code, errno = 0 } = error as NodeJS.ErrnoException
  const cause = getSystemErrorMap().get(errno)?.[1] ?? messageOf(error)
  const advice = code === 'EEXIST' ? 'name another file' : 'check the path and its permissions'
  return invalid(`cannot ${action}: ${cause}; ${advice}`)
}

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
