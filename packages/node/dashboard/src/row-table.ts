import type { PortableEntry } from '@rangewave/protocol'
import { mono, table } from './dom.js'
import { bytesText, visible } from './text.js'

const CELL_CHARS_MAX = 400

export function rowTable(rows: readonly PortableEntry[]): HTMLElement {
  const cell = (text = '', encoding?: string): HTMLElement => mono(shownText(text, encoding, CELL_CHARS_MAX))
  return table(
    ['Key', 'Value', '>Version'],
    rows.map((row) => [cell(row.key, row.keyEncoding), cell(row.value, row.valueEncoding), String(row.version)]),
  )
}

export function shownText(text: string, encoding: string | undefined, charsMax: number): string {
  return visible(encoding ? bytesText(atob(text)) : text, charsMax)
}
