// Users' own files have fields named `ttl` too, mostly in seconds. To take one for an expiry would delete their rows, so a
// `ttl` counts only beside the `ttlUnit` that an export writes.
import { TTL_MS_MAX, TTL_UNIT } from '@rangewave/protocol'
import { BadRow, foldName, type SourceRow } from './source.js'

export const TTL_FIELDS = ['ttl', 'ttlUnit']

/** Whether the row gives its expiry as an export does. In a table, a row that never expires leaves both cells empty. */
export function declaresTtl(row: SourceRow): boolean {
  const [ttl, unit] = [row.field('ttl'), row.field('ttlUnit')]
  return foldName(unit ?? '') === TTL_UNIT || (unit === '' && ttl === '')
}

/** The milliseconds left to a row that `declaresTtl`, or undefined if it never expires. */
export function exportedTtl(row: SourceRow): number | undefined {
  const text = row.field('ttl')?.trim()
  if (!text) return undefined
  // A fraction is refused, since a spreadsheet may write thirty thousand as 30.000.
  if (/^\d+$/.test(text) && Number(text) > 0 && Number(text) <= TTL_MS_MAX) return Number(text)
  throw new BadRow(row.line, '"ttl" must be whole milliseconds in plain digits, from 1 to 100 years; mend the row')
}
