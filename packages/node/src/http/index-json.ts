// Indexes as the routes read and write them. A prefix that is not UTF-8 is in base64, as a key is.
import type { CreateIndexOptions, IndexInfo } from '@rangewave/client'
import { invalid, portableEntry } from '@rangewave/protocol'
import { bytesOf, checkFieldNames, type Fields, parseJson } from './json-body.js'

export type Definition = Pick<IndexInfo<Uint8Array>, 'prefix' | 'fields' | 'text'> & Pick<CreateIndexOptions, 'unique'>

const FIELDS = ['prefix', 'prefixEncoding', 'fields', 'text', 'unique']

/** The library checks the lists of fields, and `unique`. */
export function parseDefinition(body: Buffer): Definition {
  const parsed = parseJson(body)
  if (typeof parsed !== 'object' || parsed === null || Array.isArray(parsed) || !('prefix' in parsed))
    throw invalid('the body must be a JSON object with a prefix, such as {"prefix":"city/","fields":["country"]}')
  checkFieldNames(parsed, FIELDS, 'an index')
  const { fields, text, unique } = parsed as Fields
  if (fields === null || text === null) throw invalid('give either fields or text, and leave the other out')
  return { prefix: bytesOf(parsed, 'prefix'), fields, text, unique } as Definition
}

export function portableIndex({ name, prefix, ...rest }: IndexInfo<Uint8Array>): object {
  const { key, keyEncoding } = portableEntry({ key: prefix })
  return { name, prefix: key, prefixEncoding: keyEncoding, ...rest }
}
