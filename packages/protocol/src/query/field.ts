import { invalid } from '../base/errors.js'
import { asBuffer } from '../base/keys.js'

const FIELD_LENGTH_MAX = 1024
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i

/** Both the client and the peer call this. */
export function checkField(field: unknown): asserts field is string {
  if (typeof field !== 'string' || field.length === 0 || field.length > FIELD_LENGTH_MAX) {
    const message = `field must be the name of a JSON field, of 1 to ${FIELD_LENGTH_MAX} characters`
    throw invalid(message)
  }
}

/** Finds the finite number that a stored value holds in `field`. */
export function numberReader(field: string): (value: Uint8Array) => number | undefined {
  return (value) => numberOf(fieldOf(parseDocument(value), field))
}

/** A dotted name is a path, unless a field has that very name. */
export function fieldOf(document: unknown, field: string): unknown {
  const found = member(document, field)
  return field.includes('.') ? (found ?? field.split('.').reduce(member, document) ?? found) : found
}

/** Text that spells a decimal number counts, since that is how CSV cells are kept. */
export function numberOf(found: unknown): number | undefined {
  const number = typeof found === 'string' && DECIMAL.test(found.trim()) ? Number(found) : found
  return typeof number === 'number' && Number.isFinite(number) ? number : undefined
}

/** Undefined unless the value is a JSON object or array. */
export function parseDocument(value: Uint8Array): unknown {
  const text = asBuffer(value).toString()
  // A failed parse is slow, and most values that are not JSON show it at once.
  if (!/^\s*[[{]/.test(text)) return undefined
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** Only what the JSON spells out: not an array's `length`, nor anything inherited. */
function member(parent: unknown, name: string): unknown {
  if (typeof parent !== 'object' || parent === null) return undefined
  const spelled = Object.prototype.propertyIsEnumerable.call(parent, name)
  return spelled ? (parent as Record<string, unknown>)[name] : undefined
}
