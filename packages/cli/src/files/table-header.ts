import { CsvError, type Options, parse } from 'csv-parse/sync'
import { BadRow, foldName, LINE_END, listNames } from './source.js'

const DELIMITERS = [',', '\t', ';', '|']
const TITLE_LINES_MAX = 50

export interface TableOptions {
  /** The columns that the header must have. They tell it from a title, and settle the delimiter. */
  wanted: string[]
  delimiter?: string
  headerLine?: number
  quotes?: boolean
  /** Hears of text that was skipped above the header. */
  onTitle?: (headerLine: number) => void
}

type Dialect = Options & { delimiter: string }

export interface Header {
  line: number
  /** Where that line starts in the text. */
  offset: number
  cells: string[]
  dialect: Dialect
}

export function isBlank(cell: string): boolean {
  return cell.trim() === ''
}

function width({ cells }: Header): number {
  return cells.filter((cell) => !isBlank(cell)).length
}

function firstRecord(text: string, dialect: Options): string[] {
  try {
    return parse(text, { ...dialect, to: 1 })[0] ?? []
  } catch (error) {
    if (error instanceof CsvError) return []
    throw error
  }
}

/** In `a, b, c` the space belongs to the delimiter, but only if the header and the first rows agree on it. */
function isSpaced(text: string, delimiter: string): boolean {
  const lines = text
    .slice(0, 8192)
    .replace(/"[^"]*("|$)/g, '"')
    .split(LINE_END, 20)
  const cells = lines.flatMap((line) => line.split(delimiter).slice(1))
  return (
    delimiter !== '\t' && cells.every((cell) => /^( |"|$)/.test(cell)) && cells.some((cell) => cell.startsWith(' '))
  )
}

function dialectAt(text: string, delimiter: string, quotes: boolean): Dialect {
  return {
    delimiter,
    quote: quotes && '"',
    record_delimiter: ['\r\n', '\n', '\r'],
    relax_column_count: true,
    // An inch mark in an unquoted cell is text. `hasBrokenQuotes` refuses what else this lets through.
    relax_quotes: true,
    ltrim: isSpaced(text, delimiter),
  }
}

/** The line at `offset` as a header, under each delimiter, the widest first. */
function readings(head: string, line: number, offset: number, delimiters: string[], quotes: boolean): Header[] {
  const text = head.slice(offset)
  return delimiters
    .map((delimiter) => dialectAt(text, delimiter, quotes))
    .map((dialect) => ({ line, offset, dialect, cells: firstRecord(text, dialect) }))
    .sort((a, b) => width(b) - width(a))
}

function missingFrom(header: Header, wanted: string[]): string | undefined {
  const names = header.cells.map(foldName)
  return wanted.find((name) => !names.includes(foldName(name)))
}

/**
 * The first line that names every wanted column. What lies above must look like a title: narrower than the header,
 * or set off by a blank line. Otherwise a row that happens to hold a column's name would hide the rows before it.
 */
export function findHeader(head: string, options: TableOptions): Header {
  const { wanted, headerLine, quotes = true } = options
  const declared = options.delimiter ?? /^"?sep=(.)"?[\r\n]/i.exec(head)?.[1]
  const offsets = [0, ...Array.from(head.matchAll(LINE_END), (end) => end.index + end[0].length)]
  const first = headerLine ?? 1
  let widest: Header | undefined
  let lone: Header | undefined
  let widthAbove = 0

  for (let line = first; line <= Math.min(headerLine ?? TITLE_LINES_MAX, offsets.length); line++) {
    const offset = offsets[line - 1] ?? 0
    if (/^[\s,;|"]*$/.test(head.slice(offset, offsets[line]))) {
      widthAbove = 0
      continue
    }
    const headers = readings(head, line, offset, declared ? [declared] : DELIMITERS, quotes)
    const match = headers.find((header) => !missingFrom(header, wanted) && width(header) > widthAbove)
    if (match && width(match) > 1) return match
    // One word that names the column may still be a title, if a wider header follows.
    lone ??= match
    for (const header of headers) {
      widthAbove = Math.max(widthAbove, width(header))
      if (!widest || width(header) > width(widest)) widest = header
    }
  }
  if (lone) return lone
  if (!widest) throw new BadRow(first, 'there is no header here; check --header-line and --format')
  throw new BadRow(
    widest.line,
    `no column "${missingFrom(widest, wanted) ?? wanted.join()}" among ${listNames(widest.cells.map((cell) => cell.trim()))}; ` +
      'name the key\'s columns with --key "{column}", or see --delimiter, --header-line and --format lines',
  )
}
