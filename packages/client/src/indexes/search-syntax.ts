import { type IndexDefinition, invalid, RangewaveError, runsOf } from '@rangewave/protocol'

/** One word that a row must have. */
export interface Word {
  text: string
  /** Any word that begins so will do. */
  isPrefix: boolean
  /** In a script without spaces, the characters must stand together. */
  isUnspaced: boolean
  /** Undefined stands for any of the index's fields. */
  field: string | undefined
}

/** A row matches a search if it has all the words of any one clause. */
export type Clause = Word[]

const WORDS_MAX = 64
const LOOKS_LIKE_FIELD = /^([A-Za-z_][\w.-]*):(?!\/\/)\S/

export function parseSearch(search: unknown, { name, fields }: IndexDefinition): Clause[] {
  if (typeof search !== 'string') throw invalid("a search is text, as in 'san jo*'")
  let clause: Clause = []
  const clauses = [clause]
  for (const token of search.split(/\s+/)) {
    if (token === 'OR') clauses.push((clause = []))
    if (token === 'OR' || token === 'AND') continue
    const field = fields.find((each) => token.startsWith(`${each}:`))
    const unknown = field === undefined ? LOOKS_LIKE_FIELD.exec(token)?.[1] : undefined
    if (unknown !== undefined) throw invalid(`index ${name} has no field ${unknown}; it has ${fields.join(', ')}`)
    const parts = token.slice(field === undefined ? 0 : field.length + 1).split('*')
    if (parts.slice(1).some((part) => runsOf(part).length > 0)) throw invalid('a * may only end a word, as in jo*')
    const runs = runsOf(parts[0] ?? '')
    runs.forEach((run, at) => clause.push({ ...run, field, isPrefix: parts.length > 1 && at === runs.length - 1 }))
  }
  if (clauses.some(({ length }) => length === 0))
    throw invalid(clauses.length > 1 ? 'a search needs a word on each side of OR' : 'a search needs a word')
  if (clauses.flat().length > WORDS_MAX)
    throw new RangewaveError('TOO_LARGE', `a search has at most ${WORDS_MAX} words`)
  return clauses
}
