import { extname } from 'node:path'
import { checkKey, checkValue, invalid, type Key, RangewaveError, toKey } from '@rangewave/protocol'
import { pipe } from 'it-pipe'
import { decodeText } from './decode.js'
import { ENTRY_FIELDS } from './entry-formats.js'
import { declaresTtl, exportedTtl, TTL_FIELDS } from './exported-ttl.js'
import type { ImportWarnings } from './import-warnings.js'
import { readJson, readJsonLines } from './json.js'
import { KeyTemplate } from './key-template.js'
import { type Line, readLines } from './lines.js'
import { BadRow, foldName, listNames, prepend, type Runs, type SourceRow, takeHead } from './source.js'
import { readTable } from './table.js'
import type { TableOptions } from './table-header.js'

export type Format = 'csv' | 'tsv' | 'json' | 'jsonl' | 'lines'

export interface FileOptions extends Omit<TableOptions, 'wanted'> {
  /** Its extension hints at the format. */
  fileName?: string
  format?: Format
  encoding?: string
  /** A template such as `{country}/{name}`. Without one, rows need a field `key`, as in an export. */
  key?: string
  /** The column to store, in place of the whole row as JSON. */
  value?: string
}

export interface FileEntry {
  line: number
  key: Key
  value: Buffer
  /** The milliseconds left to an exported row that expires. */
  ttl?: number | undefined
}

/** The format and the header must show within this much text. */
const HEAD_CHARS = 128 * 1024
const EMPTY = Buffer.alloc(0)
const EXPORTED = new Set(ENTRY_FIELDS.map(foldName))
const EXPORTED_WITH_TTL = new Set([...EXPORTED, ...TTL_FIELDS.map(foldName)])

function detectFormat(head: string, fileName = ''): Format {
  const extension = extname(fileName).toLowerCase()
  if (extension === '.csv' || extension === '.tsv') return 'csv'
  if (/^\s*\[\s*([{\]]|$)/.test(head)) return 'json'
  if (extension === '.jsonl' || extension === '.ndjson' || /^\s*\{.*\}[ \t]*[\r\n]/.test(head)) return 'jsonl'
  return extension === '.json' || /^\s*\{/.test(head) ? 'json' : 'csv'
}

function checked(line: number, key: Key, value: Buffer): FileEntry {
  try {
    checkKey(key)
    checkValue(value)
  } catch (error) {
    if (error instanceof RangewaveError) throw new BadRow(line, `${error.message}; mend the row, or check --key`)
    throw error
  }
  return { line, key, value }
}

/** Half of a surrogate pair has no UTF-8 form, and would be stored as U+FFFD. */
function wellFormed(line: number, what: string, text: string): string {
  if (text.isWellFormed()) return text
  throw new BadRow(line, `${what} holds half of a surrogate pair; mend the row`)
}

function required(row: SourceRow, name: string, flag: string): string {
  const text = row.field(name)
  if (text === undefined) {
    const cause = `"${name}" is missing or null in a row with ${listNames(row.names()) || 'no fields'}`
    throw new BadRow(row.line, `${cause}; mend the row, or name another field with ${flag}`)
  }
  return wellFormed(row.line, `"${name}"`, text)
}

function exportedBytes(row: SourceRow, names: string[], name: string): Buffer {
  const text = required(row, name, `--${name}`)
  const encoding = names.includes(`${name}Encoding`) ? row.field(`${name}Encoding`) : undefined
  if (!encoding) return Buffer.from(text)
  const bytes = Buffer.from(text, 'base64')
  if (encoding === 'base64' && bytes.toString('base64') === text) return bytes
  throw new BadRow(row.line, `the ${name} is marked as encoded but is not base64; mend the row`)
}

function isExported(row: SourceRow, names: string[], foldedFields: Set<string>): boolean {
  const known = (name: string): boolean => ENTRY_FIELDS.includes(name) || foldedFields.has(foldName(name))
  return names.every(known) && row.field('value') !== undefined
}

function exportedEntry(row: SourceRow, names: string[], warnings: ImportWarnings): FileEntry {
  warnings.notePair()
  if (names.length > 2 && row.field('version')) warnings.add('droppedVersion', row.line)
  return checked(row.line, toKey(exportedBytes(row, names, 'key')), exportedBytes(row, names, 'value'))
}

function toEntry(row: SourceRow, template: KeyTemplate, options: FileOptions, warnings: ImportWarnings): FileEntry {
  if (options.key === undefined && options.value === undefined) {
    const names = row.names()
    if (isExported(row, names, EXPORTED)) return exportedEntry(row, names, warnings)
    if (isExported(row, names, EXPORTED_WITH_TTL)) {
      if (declaresTtl(row)) return { ...exportedEntry(row, names, warnings), ttl: exportedTtl(row) }
      warnings.add('ttlAsData', row.line)
    }
    warnings.add('storedWhole', row.line)
  }
  const key = template.fill((name) => required(row, name, '--key'))
  if (key === undefined) {
    throw new BadRow(row.line, `the row has no key in ${listNames(template.names)}; mend or remove it, or check --key`)
  }
  const value =
    options.value === undefined ? wellFormed(row.line, 'the row', row.json()) : required(row, options.value, '--value')
  return checked(row.line, toKey(key), Buffer.from(value))
}

function eachRow<Row>(convert: (row: Row) => FileEntry): (runs: Runs<Row>) => Runs<FileEntry> {
  function* converted(rows: Iterable<Row>): Iterable<FileEntry> {
    for (const row of rows) yield convert(row)
  }
  return async function* (runs) {
    for await (const rows of runs) yield converted(rows)
  }
}

async function* readRows(
  text: AsyncIterable<string>,
  template: KeyTemplate,
  options: FileOptions,
  warnings: ImportWarnings,
): Runs<SourceRow> {
  const { head: pieces, rest } = await takeHead(text, (taken) => taken.join('').length >= HEAD_CHARS)
  const head = pieces.join('')
  if (head.length < HEAD_CHARS && head.trim() === '') return
  const format = options.format ?? detectFormat(head, options.fileName)
  const wanted = options.value === undefined ? template.names : [...template.names, options.value]
  const delimiter = options.delimiter ?? (format === 'tsv' ? '\t' : undefined)
  if (format === 'json') yield* readJson(prepend(head, rest))
  else if (format === 'jsonl') yield* readJsonLines(prepend(head, rest))
  else yield* readTable(head, rest, { ...options, wanted, delimiter }, warnings)
}

/** The keys and values that a file holds, in its order and in bounded memory. A bad row throws `BadRow`. */
export function readEntries(
  file: AsyncIterable<Buffer>,
  options: FileOptions,
  warnings: ImportWarnings,
): Runs<FileEntry> {
  const template = new KeyTemplate(options.key ?? '{key}')
  const decode = (bytes: AsyncIterable<Buffer>): AsyncIterable<string> => decodeText(bytes, options.encoding)
  if (options.format !== 'lines') {
    return pipe(
      file,
      decode,
      (text) => readRows(text, template, options, warnings),
      eachRow((row: SourceRow) => toEntry(row, template, options, warnings)),
    )
  }
  if (options.key !== undefined || options.value !== undefined) {
    throw invalid('--format lines has no columns; drop --key and --value')
  }
  return pipe(
    file,
    decode,
    readLines,
    eachRow(({ line, text }: Line) => checked(line, toKey(wellFormed(line, 'the line', text)), EMPTY)),
  )
}
