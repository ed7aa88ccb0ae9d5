import { messageOf, RangewaveError, stemsFrom } from '@rangewave/protocol'
import { counted } from '../terminal/format.js'
import { BatchWriter, type RowSink } from './batch-writer.js'
import { type ImportWarning, ImportWarnings } from './import-warnings.js'
import { KeyTally, type Replacement } from './key-tally.js'
import { readEntries, type FileOptions } from './read-entries.js'
import { BadRow } from './source.js'

export interface ImportOptions extends FileOptions {
  onProgress?: (rowsWritten: number) => void
}

export interface ImportReport {
  rowsRead: number
  keysWritten: number
  /** Rows that a later row with the same key replaced. */
  duplicates: number
  /** The first few of those. */
  duplicateExamples: Replacement[]
  /** Rows that may not be stored as the file's author meant them. */
  warnings: ImportWarning[]
}

function stopped(error: RangewaveError, { rows, line }: BatchWriter['written']): RangewaveError {
  const isExact = error instanceof BadRow
  const none = isExact ? 'Nothing was written' : 'No row is known to be written'
  const some = `Wrote ${isExact ? '' : 'at least '}${counted(rows, 'row')}, through line ${line}`
  const advice = stemsFrom(error, 'CONDITION_FAILED')
    ? 'change one of the two rows, and import again'
    : 'importing again is safe'
  const message = `${messageOf(error)}. ${rows === 0 ? none : some}; ${advice}`
  return new RangewaveError(error.code, message, { cause: error })
}

/**
 * Streams a CSV, TSV, JSON or JSON Lines file into a cluster. At a bad row it writes the rows before it, then throws.
 *
 * @example
 * await importFile(db, createReadStream('cities.csv'), { key: '{country}/{name}' })
 */
export async function importFile(
  sink: RowSink,
  file: AsyncIterable<Buffer>,
  options: ImportOptions = {},
): Promise<ImportReport> {
  const writer = new BatchWriter(sink)
  const tally = new KeyTally()
  const warnings = new ImportWarnings()
  let started = false
  try {
    try {
      for await (const entries of readEntries(file, options, warnings)) {
        started = true
        for (const entry of entries) {
          tally.add(entry.key, entry.line)
          if (writer.add(entry)) await writer.send()
        }
        options.onProgress?.(writer.written.rows)
      }
    } catch (error) {
      if (error instanceof BadRow) await writer.finish()
      throw error
    }
    await writer.finish()
    const { replaced, examples } = tally.count()
    const rowsRead = writer.written.rows
    return {
      rowsRead,
      keysWritten: rowsRead - replaced,
      duplicates: replaced,
      duplicateExamples: examples,
      warnings: warnings.list(),
    }
  } catch (error) {
    throw error instanceof RangewaveError && (started || error instanceof BadRow)
      ? stopped(error, writer.written)
      : error
  } finally {
    tally.close()
  }
}
