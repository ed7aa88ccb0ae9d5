// The inputs that each kind of index takes, and the request that they make.
import { element } from './dom.js'
import type { ListedIndex } from './index-list.js'
import { visible } from './text.js'

const LABEL_CHARS_MAX = 40

export function inputsFor({ fields }: ListedIndex): HTMLElement[] {
  if (!fields) return [textInput('Words', { name: 'q', required: true, placeholder: 'san jo* OR athens' })]
  const bound = { placeholder: 'next field' }
  return [
    ...fields.map((field) => textInput(`${visible(field, LABEL_CHARS_MAX)} =`, { name: 'eq' })),
    textInput('From', { name: 'gte', ...bound }),
    textInput('Up to, without', { name: 'lt', ...bound }),
    checkbox('Reverse', 'reverse'),
    checkbox('JSON values', 'json'),
  ]
}

/** Throws if the values leave a gap, since each would then be taken for the field before its own. */
export function searchPathOf({ name, fields }: ListedIndex, form: FormData): string {
  const values = form.getAll('eq')
  const gap = values.indexOf('')
  if (gap >= 0 && values.slice(gap).some((value) => value !== ''))
    throw new Error(`give a value for ${fields?.[gap]} too, since it comes earlier in the index`)
  const query = new URLSearchParams([...form].filter(([, value]) => value !== '') as [string, string][])
  return `v1/${fields ? 'query' : 'search'}/${encodeURIComponent(name)}?${query.toString()}`
}

function textInput(label: string, properties: Partial<HTMLInputElement>): HTMLElement {
  return element('label', '', label, Object.assign(element('input', ''), { spellcheck: false }, properties))
}

function checkbox(label: string, name: string): HTMLElement {
  return element(
    'label',
    'check',
    Object.assign(element('input', ''), { type: 'checkbox', name, value: 'true' }),
    label,
  )
}
