import { type ByteEntry, portableEntry } from '@rangewave/protocol'
import { printable, printableJson } from '../terminal/printable.js'

/** All that a line of `jsonLine` can hold. `import` knows an export by these. */
export const ENTRY_FIELDS = ['key', 'keyEncoding', 'value', 'valueEncoding', 'version']

export const CSV_HEADER = 'key,value\n'

const FORMULA = /^\s*[=+\-@＝＋－＠]|^[\t\n]/
const NUMBER = /^[+-]?\d+(\.\d+)?$/

export function jsonLine(entry: ByteEntry): string {
  return `${printableJson(portableEntry(entry))}\n`
}

export function textLine({ key, value }: ByteEntry): string {
  return value ? `${printable(key)}\t${printable(value)}\n` : `${printable(key)}\n`
}

function csvCell(bytes: Uint8Array = new Uint8Array()): string {
  const text = printable(bytes, '\n\t')
  const inert = FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text
  return /[",;\s]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert
}

/** For spreadsheets, which run a cell that starts like a formula unless an apostrophe comes first. */
export function csvLine({ key, value }: ByteEntry): string {
  return `${csvCell(key)},${csvCell(value)}\n`
}
