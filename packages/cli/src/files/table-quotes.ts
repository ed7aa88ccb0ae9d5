import { LINE_END } from './source.js'

/** A row's cells, and the text that they were read from. */
export interface RawRecord {
  record: string[]
  raw: string
}

/**
 * Whether a cell opens like a quoted one and is not, as in `"a" b`. Its quotes may be text, or one may be missing.
 * The relaxed parser leaves them in the cell. A sound cell starts with a quote only if the file has that quote doubled.
 */
export function hasBrokenQuotes({ record, raw }: RawRecord): boolean {
  return record.some((cell) => /^\s*"/.test(cell) && !raw.includes(`"${cell.replaceAll('"', '""')}"`))
}

/** Whether each line of a row that has several would be a full row too, if quotes were text. */
export function looksLikeRows({ raw }: RawRecord, delimiter: string, columns: number): boolean {
  const lines = raw.split(LINE_END).filter((line) => line.trim() !== '')
  return lines.length > 1 && lines.every((line) => line.split(delimiter).length >= columns)
}
