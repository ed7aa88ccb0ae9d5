/**
 * The terms of a field index. Each field is one component, whose bytes sort as its value does: first a missing field, then
 * null, false and true, then numbers, and last text. Text that spells a decimal number is that number.
 */
import { compareKeys, toKey } from '../base/keys.js'
import { fieldOf, numberOf } from '../query/field.js'
import type { IndexDefinition } from './catalog.js'
import { digestOf } from './entry-keys.js'

export type FieldValue = string | number | boolean | null

type Tuple = (FieldValue | undefined)[]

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

/** A row's values in an index's fields. The first field that is an array stands for each of its elements in turn. */
export class Tuples {
  private readonly values: Tuple
  private readonly arrayAt: number
  /** Undefined stands for a missing field. */
  readonly elements: readonly (FieldValue | undefined)[]
  /** What the other fields add to each term, which is worked out once however many the elements are. */
  private readonly components: string[]
  private readonly spellings: string[]

  constructor(
    private readonly index: Pick<IndexDefinition, 'fields' | 'unique'>,
    document: unknown,
  ) {
    const found = index.fields.map((field) => fieldOf(document, field))
    this.values = found.map((value) => (isFieldValue(value) ? value : undefined))
    this.arrayAt = Math.max(
      0,
      found.findIndex((value) => Array.isArray(value)),
    )
    const array = found[this.arrayAt]
    const elements = Array.isArray(array) ? [...new Set(array.filter(isFieldValue))] : []
    const all = elements.length > 0 ? elements : [this.values[this.arrayAt]]
    this.elements = all.filter((element) => (this.arrayAt === 0 ? element : this.values[0]) !== undefined)
    this.components = this.values.map((value) => componentOf(value))
    this.spellings = index.unique ? this.values.map(spellingOf) : []
  }

  /** The elements for which every field passes. A row that lacks the first field has none. */
  matching(test: (value: FieldValue | undefined, field: number) => boolean): (FieldValue | undefined)[] {
    const othersPass = this.values.every((value, field) => field === this.arrayAt || test(value, field))
    return othersPass ? this.elements.filter((element) => test(element, this.arrayAt)) : []
  }

  /** In a unique index, two tuples have one term only if they are equal in full, spelling too. */
  termOf(element: FieldValue | undefined): string {
    const components = this.components.with(this.arrayAt, componentOf(element)).join('')
    if (!this.index.unique) return components
    const spellings = this.spellings.with(this.arrayAt, spellingOf(element))
    const spelling = spellings.some(Boolean) ? '\x01' + digestOf(JSON.stringify(spellings)) : '\x00'
    const isWhole = this.values.with(this.arrayAt, element).every((value) => value !== undefined && value !== null)
    return components + spelling + (isWhole ? WHOLE_TUPLE : '\x00')
  }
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

/** Empty if the value's component says all. */
function spellingOf(value: FieldValue | undefined): string {
  if (typeof value !== 'string') return ''
  const isExact = String(numberOf(value) ?? value) === value && value.isWellFormed() && !isCut(componentOf(value))
  return isExact ? '' : digestOf(value)
}

const scratch = Buffer.alloc(8)

/** IEEE 754 with the sign flipped, and for a negative number every other bit too. */
function sortableBytes(number: number): string {
  scratch.writeDoubleBE(number === 0 ? 0 : number)
  for (let at = 0; at < 8; at++) scratch[at] = (scratch[at] ?? 0) ^ (number < 0 ? 0xff : at === 0 ? 0x80 : 0)
  return scratch.toString('latin1')
}
