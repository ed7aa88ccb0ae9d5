import { isUtf8 } from 'node:buffer'
import { invalid } from '@rangewave/protocol'

export type Fields = Record<string, unknown>

export function parseJson(body: Buffer): unknown {
  if (!isUtf8(body)) throw invalid('the body is not UTF-8; give other bytes in base64')
  try {
    return JSON.parse(body.toString())
  } catch {
    throw invalid('the body is not JSON')
  }
}

/** A misspelt field is refused, since ignoring it might drop a condition. `what` is like "a put". */
export function checkFieldNames(fields: Fields, names: readonly string[], what: string): void {
  const stray = Object.keys(fields).find((name) => !names.includes(name))
  if (stray !== undefined) throw invalid(`unknown field "${stray.slice(0, 40)}": ${what} takes ${names.join(', ')}`)
}

/** The reverse of `portableEntry`. */
export function bytesOf(fields: Fields, name: 'key' | 'value' | 'prefix'): Buffer {
  const [text, encoding] = [fields[name], fields[`${name}Encoding`]]
  if (typeof text !== 'string') throw invalid(`its ${name} must be a string`)
  if (!text.isWellFormed()) throw invalid(`its ${name} holds half of a surrogate pair, which UTF-8 cannot store`)
  if (encoding === undefined) return Buffer.from(text)
  if (encoding !== 'base64') throw invalid(`${name}Encoding must be base64, or left out for text`)
  const bytes = Buffer.from(text, 'base64')
  // Node skips whatever is not base64.
  if (bytes.toString('base64') !== text) throw invalid(`its ${name} is not padded base64`)
  return bytes
}
