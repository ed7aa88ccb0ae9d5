import { invalid, type ExpiringEntry } from '@rangewave/protocol'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions } from '../arguments/keys.js'
import { examples, wholeNumber } from '../arguments/options.js'
import { type RowSource, type SnapshotOption, snapshotOption, withSnapshot } from '../arguments/snapshot.js'
import { CSV_HEADER, csvLine, jsonLine } from '../files/entry-formats.js'
import type { ImportReport } from '../files/import-file.js'
import { describeWarning } from '../files/import-warnings.js'
import type { Replacement } from '../files/key-tally.js'
import { openInput } from '../files/named-files.js'
import type { Format, FileOptions } from '../files/read-entries.js'
import { counted, formatNumber, shorten } from '../terminal/format.js'
import { printResult, progressReporter, say, write, writeEach } from '../terminal/output.js'
import { printable } from '../terminal/printable.js'

const FORMATS: Format[] = ['csv', 'tsv', 'json', 'jsonl', 'lines']
const FILE_NAME = /\.(jsonl?|ndjson|csv|tsv|txt|gz)$/i

function describeReplacement({ earlier, later }: Replacement): string {
  const unit = earlier.line === later.line ? 'row' : 'line'
  return `${unit} ${earlier[unit]} by ${unit} ${later[unit]}`
}

function describeImport({ rowsRead, keysWritten, duplicates, duplicateExamples }: ImportReport): string[] {
  const summary = `Read ${counted(rowsRead, 'row')}, wrote ${counted(keysWritten, 'key')}.`
  if (duplicates === 0) return [summary]
  const some =
    duplicateExamples.map(describeReplacement).join(', ') + (duplicates > duplicateExamples.length ? ', …' : '')
  return [summary, `${counted(duplicates, 'row')} shared a key with a later row, which replaced it: ${some}`]
}

async function importCommand(file: string, options: ClientOptions & FileOptions): Promise<void> {
  const input = openInput(file)
  const { importFile } = await import('../files/import-file.js')
  const report = await withClient(options, (db) => {
    const progress = progressReporter()
    const startMs = performance.now()
    const rate = (rows: number): string => formatNumber((1000 * rows) / (performance.now() - startMs))
    return importFile(db, input.stream, {
      ...options,
      fileName: file,
      onTitle: (line) => say(`The header is on line ${line}. Skipped what is above it.`),
      onProgress: (rows) =>
        progress(() => `Importing: ${counted(rows, 'row')}${input.percent()}, ${rate(rows)} rows/s`),
    })
  })
  for (const warning of report.warnings) say(describeWarning(warning))
  await printResult(options, report, describeImport(report))
}

interface ChangedCells {
  cells: number
  firstKey: Uint8Array
}

function describeChanges({ cells, firstKey }: ChangedCells): string {
  const what = `${counted(cells, 'cell')} got an apostrophe or escapes, first at the key "${shorten(printable(firstKey), 100)}"`
  return `Warning: ${what}. This file will not import as the same bytes; JSON Lines (--format jsonl) does`
}

interface ExpiringRows {
  rows: number
  firstKey: Uint8Array
}

function describeLostTtls({ rows, firstKey }: ExpiringRows): string {
  const what = `CSV does not hold the time left to ${counted(rows, 'expiring row')}, first at the key "${shorten(printable(firstKey), 100)}"`
  return `Warning: ${what}. Imported from this file, such rows never expire; JSON Lines (--format jsonl) keeps their time`
}

async function exportCommand(
  from: string | undefined,
  to: string | undefined,
  options: ClientOptions & BoundsOptions & SnapshotOption & { format: 'jsonl' | 'csv' },
): Promise<void> {
  // Taken as a key, a file's name would silently leave out every key before it.
  if (from !== undefined && to === undefined && FILE_NAME.test(from)) {
    throw invalid(`export writes to stdout, so use: rangewave export > ${from}; to start at that key, add '' as TO`)
  }
  const bounds = boundsOf(from, to, options)
  const isCsv = options.format === 'csv'
  if (isCsv && options.json) throw invalid('give --json or --format csv, not both')
  const progress = progressReporter()
  let rows = 0
  let changed: ChangedCells | undefined
  let expiring: ExpiringRows | undefined
  const format = ({ key, value, ttl }: ExpiringEntry): string => {
    if (++rows % 1000 === 0 && !process.stdout.isTTY) progress(() => `Exporting: ${counted(rows, 'row')}`)
    if (!isCsv) return jsonLine({ key, value, ttl })
    if (ttl !== undefined) (expiring ??= { rows: 0, firstKey: key }).rows++
    return csvLine({ key, value }, () => (changed ??= { cells: 0, firstKey: key }).cells++)
  }
  const writeRows = async (source: RowSource): Promise<void> => {
    if (isCsv) await write(CSV_HEADER)
    await writeEach(source.range(bounds), format)
  }
  await withClient(options, (db) => (options.snapshot ? withSnapshot(db, bounds, writeRows) : writeRows(db)))
  if (process.stderr.isTTY) say(`Exported ${counted(rows, 'row')}.`)
  if (changed) say(describeChanges(changed))
  if (expiring) say(describeLostTtls(expiring))
}

function delimiter(text: string): string {
  if (text === 'tab' || text === '\\t') return '\t'
  if (/^[^"\r\n]$/u.test(text)) return text
  throw new InvalidArgumentError('It must be one character, or the word tab.')
}

export function register(program: Command): void {
  clientCommand(program, 'import <file>')
    .description('load a CSV, TSV, JSON or JSON Lines file; - is stdin')
    .option('--key <template>', "each row's key, such as '{country}/{name}' (default: its field named key)")
    .option('--value <column>', 'store this column (default: the row as JSON)')
    .addOption(new Option('--format <format>', "by default, told from the file's name and content").choices(FORMATS))
    .option('--encoding <encoding>', 'such as windows-1252; UTF-8 and UTF-16 need no flag')
    .option('--delimiter <char>', 'between cells (default: , ; | or tab, told from the header)', delimiter)
    .option('--header-line <n>', 'the line with the column names (default: found)', wholeNumber(1))
    .option('--no-quotes', 'quotes in cells are plain text')
    .addHelpText(
      'after',
      examples(
        "rangewave import cities.csv --key '{country}/{name}'",
        "rangewave import prices.csv --key 'price/{sku}' --value price --encoding windows-1252",
        'rangewave import words.txt --format lines',
        'gunzip -c export.jsonl.gz | rangewave import -',
      ),
    )
    .action(importCommand)

  addBounds(clientCommand(program, 'export'))
    .description('write keys and values to stdout, as import reads them back')
    .addOption(
      new Option('--format <format>', 'jsonl keeps every byte and the time left; csv is for spreadsheets')
        .choices(['jsonl', 'csv'])
        .default('jsonl'),
    )
    .addOption(snapshotOption())
    .addHelpText(
      'after',
      examples(
        'rangewave export > all.jsonl',
        'rangewave export --prefix GR/ --format csv > greece.csv',
        'rangewave export --prefix account/ --snapshot > accounts.jsonl',
      ),
    )
    .action(exportCommand)
}
