import { CsvError, Parser } from 'csv-parse'
import { counted } from '../terminal/format.js'
import type { ImportWarnings } from './import-warnings.js'
import { BadRow, countLineEnds, matchName, prepend, ROW_CHARS_MAX, type Runs, type SourceRow } from './source.js'
import { findHeader, type Header, isBlank, type TableOptions } from './table-header.js'
import { hasBrokenQuotes, looksLikeRows, type RawRecord } from './table-quotes.js'

const NEEDS_ESCAPE = /[^ !#-[\]-\ud7ff]/
const QUOTE_ADVICE = 'mend it, or pass --no-quotes if quotes are plain text in this file'
const BROKEN_QUOTES = `a quote stands in the middle of a cell; ${QUOTE_ADVICE}`

interface Parsed {
  records: RawRecord[]
  error: unknown
}

/** Hands over each piece's records at once, and before an error. A stream would drop them with the error. */
class PieceParser extends Parser {
  #records: RawRecord[] = []

  override push(record: RawRecord | null): boolean {
    if (record) this.#records.push(record)
    return true
  }

  async feed(piece?: string): Promise<Parsed> {
    const error = await new Promise((resolve) => (piece === undefined ? this.end(resolve) : this.write(piece, resolve)))
    return { records: this.#records.splice(0), error }
  }
}

class Columns {
  readonly names: string[]
  /** How many cells a row must have. A header may end in delimiters that its rows lack. */
  readonly count: number
  readonly #labels: string[]
  readonly #indexes = new Map<string, number>()

  constructor(private readonly header: Header) {
    this.count = header.cells.findLastIndex((cell) => !isBlank(cell)) + 1
    this.names = header.cells.slice(0, this.count).map((cell, index) => cell.trim() || `column${index + 1}`)
    this.#labels = this.names.map((name) => `${JSON.stringify(name)}:`)
    const twice = this.names.find((name, index) => this.names.indexOf(name) !== index)
    if (twice) throw new BadRow(header.line, `two columns are named "${twice}"; rename one`)
  }

  indexOf(wanted: string): number {
    let index = this.#indexes.get(wanted)
    if (index === undefined) {
      index = this.names.indexOf(matchName(this.names, wanted, this.header.line) ?? '')
      this.#indexes.set(wanted, index)
    }
    return index
  }

  json(cells: string[]): string {
    let members = ''
    for (let index = 0; index < this.count; index++) {
      const cell = cells[index] ?? ''
      if (cell === '' && this.header.cells[index] === '') continue
      members += `${members && ','}${this.#labels[index]}${NEEDS_ESCAPE.test(cell) ? JSON.stringify(cell) : `"${cell}"`}`
    }
    return `{${members}}`
  }
}

class TableRow implements SourceRow {
  constructor(
    readonly line: number,
    private readonly columns: Columns,
    private readonly cells: string[],
  ) {
    const { count } = columns
    if (cells.length === count || (cells.length > count && cells.slice(count).every(isBlank))) return
    const advice = cells.length > count ? 'quote cells that hold the delimiter' : 'add the missing cells'
    const cause = `the row has ${counted(cells.length, 'cell')} but the header has ${count}`
    throw new BadRow(line, `${cause}; ${advice}, or check --delimiter`)
  }

  names(): string[] {
    return this.columns.names
  }

  field(name: string): string | undefined {
    return this.cells[this.columns.indexOf(name)]
  }

  json(): string {
    return this.columns.json(this.cells)
  }
}

function causeOf({ code }: CsvError): string {
  if (code === 'CSV_MAX_RECORD_SIZE') return `the row is over 8 MiB long, as if a quote never closed; ${QUOTE_ADVICE}`
  if (code === 'CSV_QUOTE_NOT_CLOSED') return `a quote never closes; ${QUOTE_ADVICE}`
  return BROKEN_QUOTES
}

/** The rows of a CSV or TSV file whose header lies in `head`. */
export async function* readTable(
  head: string,
  rest: AsyncIterable<string>,
  options: TableOptions,
  warnings: ImportWarnings,
): Runs<SourceRow> {
  const header = findHeader(head, options)
  if (!isBlank(head.slice(0, header.offset))) options.onTitle?.(header.line)
  const columns = new Columns(header)
  const parser = new PieceParser({ ...header.dialect, raw: true, max_record_size: ROW_CHARS_MAX })
  parser.on('error', () => undefined) // `feed` returns it.
  let nextLine = header.line

  function* rows({ records, error }: Parsed): Iterable<SourceRow> {
    for (const parsed of records) {
      const cells = parsed.record
      // Counted here, since the parser takes a quoted CRLF for two lines.
      const line = nextLine++
      for (const cell of cells) nextLine += countLineEnds(cell)
      const isQuoted = options.quotes !== false && parsed.raw.includes('"')
      if (isQuoted && hasBrokenQuotes(parsed)) throw new BadRow(line, BROKEN_QUOTES)
      if (nextLine > line + 1 && looksLikeRows(parsed, header.dialect.delimiter, columns.count)) {
        warnings.add('joinedLines', line)
      }
      if (line === header.line) continue
      if (!cells.every(isBlank)) yield new TableRow(line, columns, cells)
      else if (isQuoted && /"\s+"/.test(parsed.raw) && cells.join('') !== '') warnings.add('skippedSpaces', line)
    }
    if (error instanceof CsvError) throw new BadRow(nextLine, causeOf(error))
    if (error instanceof Error) throw error
  }

  for await (const piece of prepend(head.slice(header.offset), rest)) yield rows(await parser.feed(piece))
  yield rows(await parser.feed())
}
