import { isUtf8 } from 'node:buffer'
import type { QueryOptions } from '@rangewave/client'
import { type FieldValue, invalid, isFieldValue } from '@rangewave/protocol'
import type { Query } from './target.js'

/** The parameters that bound the field after those that `eq` gives. */
export const FIELD_BOUNDS = ['gte', 'gt', 'lt', 'lte'] as const

type Name = 'eq' | (typeof FIELD_BOUNDS)[number]

/** The values of a query on a field index. They are text, or with `json=true` they are all JSON. */
export function fieldValuesOf(query: Pick<Query<Name | 'json'>, 'all' | 'flag'>): Pick<QueryOptions, Name> {
  const isJson = query.flag('json')
  const valuesOf = (name: Name): FieldValue[] =>
    query.all(name).map((bytes) => (isJson ? parseValue(name, utf8Of(name, bytes)) : utf8Of(name, bytes)))
  const eq = valuesOf('eq')
  const bounds = Object.fromEntries(FIELD_BOUNDS.map((name) => [name, valuesOf(name)[0]]))
  return { eq: eq.length > 0 ? eq : undefined, ...bounds }
}

export function utf8Of(name: string, bytes: Buffer): string {
  if (!isUtf8(bytes)) throw invalid(`${name} is not UTF-8`)
  return bytes.toString()
}

function parseValue(name: Name, text: string): FieldValue {
  try {
    const value: unknown = JSON.parse(text)
    if (isFieldValue(value)) return value
  } catch {
    // It is refused below, as a list or an object is.
  }
  throw invalid(`with json=true, ${name} must be text in double quotes, a finite number, true, false or null`)
}
