import type { BuildProgress, IndexInfo } from '@rangewave/client'
import { portableEntry } from '@rangewave/protocol'
import { counted, formatNumber } from '../terminal/format.js'
import { printable } from '../terminal/printable.js'
import { table } from '../terminal/table.js'

export type ByteIndexInfo = IndexInfo<Uint8Array>

export function buildLine(name: string, progress: BuildProgress): string {
  return `Building index ${name}: ${describeProgress(progress)}`
}

/** A prefix that is not UTF-8 is in base64 and marked so, as a key is in an export. */
export function indexJson(index: ByteIndexInfo): object {
  const { key, keyEncoding } = portableEntry({ key: index.prefix })
  return { ...index, prefix: key, prefixEncoding: keyEncoding }
}

export function indexTable(indexes: ByteIndexInfo[]): string[] {
  const rows = indexes.map((index) => [
    index.name,
    index.text ? 'word' : index.unique ? 'unique' : 'field',
    index.prefix.length === 0 ? '(all keys)' : `"${printable(index.prefix)}"`,
    (index.text ?? index.fields ?? []).join(','),
    describeState(index),
  ])
  return table(['NAME', 'KIND', 'PREFIX', 'FIELDS', 'STATE'], rows)
}

function describeState({ state, progress, error }: ByteIndexInfo): string {
  const detail = progress ? describeProgress(progress) : error
  return detail === undefined ? state : `${state}: ${detail}`
}

/** The total is 0 until the build has estimated it. */
function describeProgress({ rows, total }: BuildProgress): string {
  return total === 0 ? 'starting' : `${formatNumber(rows)} of about ${counted(total, 'row')}`
}
