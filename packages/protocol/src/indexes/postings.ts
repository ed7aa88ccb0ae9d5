import type { Key } from '../base/keys.js'
import { parseDocument } from '../query/field.js'
import type { Index, IndexDefinition } from './catalog.js'
import { entryKeyOf, type Posting } from './entry-keys.js'
import { termOf, tuplesOf } from './field-terms.js'
import { textsOf, tokenize, wordTerm } from './words.js'

/** The terms that a parsed value has in an index. */
export function termsOf({ fields, isText, unique }: IndexDefinition, document: unknown): Set<string> {
  if (!isText) return new Set(tuplesOf(fields, document).map((tuple) => termOf(tuple, unique)))
  return new Set(fields.flatMap((field) => textsOf(document, field).flatMap(tokenize)).map(wordTerm))
}

/** What a row has in those of the indexes that cover it, by the entries' keys. */
export function postingsOf(indexes: readonly Index[], key: Key, value: Uint8Array | undefined): Map<Key, Posting> {
  const postings = new Map<Key, Posting>()
  const document = value && parseDocument(value)
  if (document === undefined) return postings
  for (const index of indexes) {
    if (!key.startsWith(index.prefix)) continue
    for (const term of termsOf(index, document)) {
      const posting = { id: index.id, term, key }
      postings.set(entryKeyOf(posting), posting)
    }
  }
  return postings
}
