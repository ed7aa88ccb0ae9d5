import { isUtf8 } from 'node:buffer'
import { asBuffer } from '@rangewave/protocol'
import { printable, printableJson } from '../terminal/printable.js'

/** An entry to print. Parts that it lacks are left out. */
export interface PrintedEntry {
  key: Uint8Array
  value?: Uint8Array
  version?: number
}

/** All that a line of `jsonLine` can hold. `import` knows an export by these. */
export const ENTRY_FIELDS = ['key', 'keyEncoding', 'value', 'valueEncoding', 'version']

export const CSV_HEADER = 'key,value\n'

const FORMULA = /^\s*[=+\-@＝＋－＠]|^[\t\n]/
const NUMBER = /^[+-]?\d+(\.\d+)?$/

function encode(input: Uint8Array): [text: string, encoding?: 'base64'] {
  const bytes = asBuffer(input)
  return isUtf8(bytes) ? [bytes.toString()] : [bytes.toString('base64'), 'base64']
}

/** Keeps every byte: a key or value that is not UTF-8 is in base64, and marked so. */
export function jsonLine(entry: PrintedEntry): string {
  const [key, keyEncoding] = encode(entry.key)
  const [value, valueEncoding] = entry.value ? encode(entry.value) : []
  return `${printableJson({ key, keyEncoding, value, valueEncoding, version: entry.version })}\n`
}

export function textLine({ key, value }: PrintedEntry): string {
  return value ? `${printable(key)}\t${printable(value)}\n` : `${printable(key)}\n`
}

function csvCell(bytes: Uint8Array = new Uint8Array()): string {
  const text = printable(bytes, '\n\t')
  const inert = FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text
  return /[",;\s]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert
}

/** For spreadsheets, which run a cell that starts like a formula unless an apostrophe comes first. */
export function csvLine({ key, value }: PrintedEntry): string {
  return `${csvCell(key)},${csvCell(value)}\n`
}
