import { getSystemErrorMap } from 'node:util'
import { messageOf, type RangewaveError } from '@rangewave/protocol'
import { badInput } from '../terminal/exit.js'

/** A system error on a file that the user named, in plain words. */
export function fileError(action: string, error: unknown): RangewaveError {
  const cause = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1] ?? messageOf(error)
  return badInput(`cannot ${action}: ${cause}; check the path and its permissions`)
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
