import { quotedKey } from '../base/controls.js'
import { RangewaveError } from '../base/errors.js'
import type { Key } from '../base/keys.js'
import { sum } from '../base/sum.js'
import { parseDocument } from '../query/field.js'
import type { Index, IndexDefinition } from './catalog.js'
import { entryPrefix, type Posting, rowKeyPart } from './entry-keys.js'
import { Tuples } from './field-terms.js'
import { textsOf, tokenize, wordTerm } from './words.js'

const ROW_ENTRY_BYTES_MAX = 4 * 1024 * 1024
const ENTRY_OVERHEAD_BYTES = 64

/** The terms that a parsed value has in an index. */
export function termsOf({ fields, isText, unique }: IndexDefinition, document: unknown): Set<string> {
  if (isText)
    return new Set([...new Set(fields.flatMap((field) => textsOf(document, field).flatMap(tokenize)))].map(wordTerm))
  const tuples = new Tuples({ fields, unique }, document)
  return new Set(tuples.elements.map((element) => tuples.termOf(element)))
}

/**
 * What a row has in those of the indexes that cover it, by the entries' keys. A row with too many for one index cannot be
 * added to it, and so has none there.
 */
export function postingsOf(
  indexes: readonly Index[],
  key: Key,
  value: Uint8Array | undefined,
  use: 'adding' | 'stored',
): Map<Key, Posting> {
  const postings = new Map<Key, Posting>()
  const document = value && parseDocument(value)
  if (document === undefined) return postings
  for (const index of indexes) {
    if (!key.startsWith(index.prefix)) continue
    const { id, name } = index
    const terms = termsOf(index, document)
    const bytes = sum([...terms].map((term) => term.length + key.length + ENTRY_OVERHEAD_BYTES))
    if (bytes <= ROW_ENTRY_BYTES_MAX) {
      const [start, end] = [entryPrefix(id), rowKeyPart(key)]
      for (const term of terms) postings.set(start + term + end, { id, term, key })
    } else if (use === 'adding') {
      const message = `the key ${quotedKey(key)} has ${terms.size} terms for index ${name}, which make over 4 MiB of entries`
      throw new RangewaveError('TOO_LARGE', message)
    }
  }
  return postings
}
