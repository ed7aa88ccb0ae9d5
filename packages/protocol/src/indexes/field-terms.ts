/**
 * The terms of a field index. Each field is one component, whose bytes sort as its value does: first a missing field, then
 * null, false and true, then numbers, and last text. Text that spells a decimal number is that number.
 */
import { compareKeys, toKey } from '../base/keys.js'
import { fieldOf, numberOf } from '../query/field.js'
import { digestOf } from './entry-keys.js'

export type FieldValue = string | number | boolean | null

/** A row's values in an index's fields. Undefined stands for one that is missing. */
export type Tuple = (FieldValue | undefined)[]

/** Longer text is cut here, so a term may stand for several values, and only the row tells which. */
const TEXT_BYTES_MAX = 200

const MISSING = '\x01'
const NULL = '\x02'
const BOOLEAN = '\x03'
const NUMBER = '\x04'
const TEXT = '\x05'

const WHOLE_END = '\x00\x01'
const CUT_END = '\x00\x02'
const WHOLE_TUPLE = '\x01'

export function isFieldValue(value: unknown): value is FieldValue {
  return value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)
}

/** None if the first field is missing. The first field that is an array gives one for each element, and any other is missing. */
export function tuplesOf(fields: readonly string[], document: unknown): Tuple[] {
  const found = fields.map((field) => fieldOf(document, field))
  const tuple = found.map((value) => (isFieldValue(value) ? value : undefined))
  const arrayAt = found.findIndex((value) => Array.isArray(value))
  const elements = arrayAt < 0 ? [] : (found[arrayAt] as unknown[]).filter(isFieldValue)
  const tuples = elements.length > 0 ? elements.map((element) => tuple.with(arrayAt, element)) : [tuple]
  return tuples.filter(([first]) => first !== undefined)
}

/** In a unique index, two tuples have one term only if they are equal in full, spelling too. */
export function termOf(tuple: Tuple, unique: boolean): string {
  const components = tuple.map((value) => componentOf(value))
  if (!unique) return components.join('')
  const isExact = !components.some(isCut) && !tuple.some(hasOwnSpelling)
  const spelling = isExact ? '\x00' : '\x01' + digestOf(JSON.stringify(tuple.map(String)))
  return (
    components.join('') +
    spelling +
    (tuple.every((value) => value !== undefined && value !== null) ? WHOLE_TUPLE : '\x00')
  )
}

/** For a term of a unique index. As in SQL, rows that lack a value never clash. */
export function mustBeUnique(term: string): boolean {
  return term.endsWith(WHOLE_TUPLE)
}

export function componentOf(value: FieldValue | undefined, textBytesMax = TEXT_BYTES_MAX): string {
  if (value === undefined) return MISSING
  if (value === null) return NULL
  if (typeof value === 'boolean') return BOOLEAN + (value ? '1' : '0')
  const number = numberOf(value)
  if (number !== undefined) return NUMBER + sortableBytes(number)
  const text = toKey(String(value))
  const end = text.length > textBytesMax ? CUT_END : WHOLE_END
  return TEXT + text.slice(0, textBytesMax).replaceAll('\x00', '\x00\xff') + end
}

export function isCut(component: string): boolean {
  return component.startsWith(TEXT) && component.endsWith(CUT_END)
}

/** What the components of all values of this one's kind begin with. */
export function kindOf(value: FieldValue): string {
  return componentOf(value).charAt(0)
}

export function compareValues(a: FieldValue | undefined, b: FieldValue): number {
  return compareKeys(componentOf(a, Infinity), componentOf(b, Infinity))
}

/** A number finds every spelling of itself, and text only its own. */
export function isEqualValue(stored: FieldValue | undefined, wanted: FieldValue): boolean {
  return compareValues(stored, wanted) === 0 && (typeof wanted !== 'string' || String(stored) === wanted)
}

function hasOwnSpelling(value: FieldValue | undefined): boolean {
  return typeof value === 'string' && String(numberOf(value) ?? value) !== value
}

const scratch = Buffer.alloc(8)

/** IEEE 754 with the sign flipped, and for a negative number every other bit too. */
function sortableBytes(number: number): string {
  scratch.writeDoubleBE(number === 0 ? 0 : number)
  for (let at = 0; at < 8; at++) scratch[at] = (scratch[at] ?? 0) ^ (number < 0 ? 0xff : at === 0 ? 0x80 : 0)
  return scratch.toString('latin1')
}
