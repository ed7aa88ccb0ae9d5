import type { IndexInfo } from '@rangewave/client'
import { request } from './api.js'
import { shownText } from './row-table.js'
import { plural, visible, whole } from './text.js'

/** As `v1/indexes` gives it. */
export interface ListedIndex extends IndexInfo {
  prefixEncoding?: 'base64'
}

const PREFIX_CHARS_MAX = 80
const NOTE_CHARS_MAX = 400

export async function fetchIndexes(): Promise<ListedIndex[]> {
  return ((await (await request('v1/indexes')).json()) as { indexes: ListedIndex[] }).indexes
}

/** The options stay in place while their names do, so that new progress does not close an open list. */
export function drawOptions(select: HTMLSelectElement, indexes: readonly ListedIndex[]): void {
  const names = indexes.map(({ name }) => name)
  if (names.join() !== [...select.options].map(({ value }) => value).join()) {
    const chosen = select.value
    select.replaceChildren(...names.map((name) => new Option('', name, false, name === chosen)))
  }
  indexes.forEach((index, at) => {
    const [option, text] = [select.options[at], optionText(index)]
    if (option && option.text !== text) option.text = text
  })
}

export function describeIndex({ prefix, prefixEncoding, fields, text, unique, progress, error }: ListedIndex): string {
  const kind = text ? 'Words' : unique ? 'Unique values' : 'Values'
  const rows = prefix === '' ? 'in all rows' : `under ${shownText(prefix, prefixEncoding, PREFIX_CHARS_MAX)}`
  const what = `${kind} of ${visible((text ?? fields ?? []).join(', '), NOTE_CHARS_MAX)} ${rows}`
  if (error !== undefined) return `${what}. Its build failed: ${visible(error, NOTE_CHARS_MAX)}`
  return progress ? `${what}. Building: ${whole(progress.rows)} of about ${plural(progress.total, 'row')}` : what
}

function optionText({ name, state, progress }: ListedIndex): string {
  if (progress) return `${name} (building, ${Math.floor((100 * progress.rows) / Math.max(1, progress.total))}%)`
  return state === 'ready' ? name : `${name} (${state})`
}
