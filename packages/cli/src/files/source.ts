import { RangewaveError } from '@rangewave/protocol'
import { shorten } from '../terminal/format.js'

/** Fits the largest key and value with every byte escaped. It ends the search for a quote that never closes. */
export const ROW_CHARS_MAX = 8 * 1024 * 1024

export const LINE_END = /\r\n|\r|\n/g

/** A row as a file holds it, before it has a key. */
export interface SourceRow {
  /** The line on which it starts, from 1. */
  readonly line: number
  names(): string[]
  /** A field's text: a string as it is, anything else as JSON. Absent and `null` fields have none. */
  field(name: string): string | undefined
  json(): string
}

/** Rows come in runs, one for each piece of the file. A run is lazy, so it yields the rows before a bad one. */
export type Runs<Row> = AsyncIterable<Iterable<Row>>

export class BadRow extends RangewaveError {
  constructor(line: number, cause: string) {
    super('INVALID_ARGUMENT', `line ${line}: ${cause}`)
  }
}

export function countLineEnds(text: string): number {
  return text.includes('\n') || text.includes('\r') ? (text.match(LINE_END)?.length ?? 0) : 0
}

/** What is left of a column's name when case, padding and invisible marks do not count. */
export function foldName(name: string): string {
  return name
    .normalize('NFKC')
    .replace(/\p{Cf}/gu, '')
    .replace(/\s+/g, ' ')
    .trim()
    .toLowerCase()
}

/** The one of `names` that `wanted` means. An exact match settles a tie. */
export function matchName(names: string[], wanted: string, line: number): string | undefined {
  if (names.includes(wanted)) return wanted
  const matches = names.filter((name) => foldName(name) === foldName(wanted))
  if (matches.length > 1) {
    throw new BadRow(line, `"${wanted}" could mean ${listNames(matches)}; spell it exactly in --key or --value`)
  }
  return matches[0]
}

export function listNames(names: string[]): string {
  return shorten(names.map((name) => `"${name}"`).join(', '), 200)
}

/** Reads until `isEnough` or the end, and returns that head and the pieces after it. */
export async function takeHead<Piece>(
  pieces: AsyncIterable<Piece>,
  isEnough: (head: Piece[]) => boolean,
): Promise<{ head: Piece[]; rest: AsyncIterable<Piece> }> {
  const iterator = pieces[Symbol.asyncIterator]()
  const head: Piece[] = []
  while (!isEnough(head)) {
    const next = await iterator.next()
    if (next.done) break
    head.push(next.value)
  }
  return { head, rest: { [Symbol.asyncIterator]: () => iterator } }
}

export async function* prepend<Piece>(first: Piece, rest: AsyncIterable<Piece>): AsyncGenerator<Piece> {
  yield first
  yield* rest
}
