import { type ByteEntry, type ExpiringEntry, exportedEntry } from '@rangewave/protocol'
import { printable, printableJson } from '../terminal/printable.js'

/** All that a line of `jsonLine` can hold, unless its row expires. `import` knows an export by these. */
export const ENTRY_FIELDS = ['key', 'keyEncoding', 'value', 'valueEncoding', 'version']

export const CSV_HEADER = 'key,value\n'

const FORMULA = /^\s*[=+\-@＝＋－＠]|^[\t\n]/
const NUMBER = /^[+-]?\d+(\.\d+)?$/

export function jsonLine(entry: ExpiringEntry): string {
  return `${printableJson(exportedEntry(entry))}\n`
}

export function textLine({ key, value }: ByteEntry): string {
  return value ? `${printable(key)}\t${printable(value)}\n` : `${printable(key)}\n`
}

/**
 * For spreadsheets, which run a cell that starts like a formula unless an apostrophe comes first.
 * `onChange` hears of each cell that would not read back as the same bytes.
 */
export function csvLine({ key, value = new Uint8Array() }: ByteEntry, onChange?: () => void): string {
  const cells = [key, value].map((bytes) => {
    const text = printable(bytes, '\n\t')
    const inert = FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text
    if (!Buffer.from(inert).equals(bytes)) onChange?.()
    return /[",;\s]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert
  })
  return `${cells.join(',')}\n`
}
