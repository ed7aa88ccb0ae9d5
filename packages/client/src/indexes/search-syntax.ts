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
  for (const { field, token } of tokensOf(search, fields)) {
    const operator = field === undefined ? token : undefined
    if (operator === 'OR') clauses.push((clause = []))
    if (operator === 'OR' || operator === 'AND') continue
    if (operator === 'NOT' || /^-\p{L}/u.test(token)) throw invalid('a search cannot leave a word out')
    const unknown = operator && LOOKS_LIKE_FIELD.exec(operator)?.[1]
    if (unknown) throw invalid(`index ${name} has no field ${unknown}; it has ${fields.join(', ')}`)
    const parts = token.split('*')
    if (parts.slice(1).some((part) => runsOf(part).length > 0)) throw invalid('a * may only end a word, as in jo*')
    const runs = runsOf(parts[0] ?? '')
    runs.forEach((run, at) => clause.push({ ...run, field, isPrefix: parts.length > 1 && at === runs.length - 1 }))
  }
  if (clauses.some(({ length }) => length === 0))
    throw invalid(clauses.length > 1 ? 'a search needs a word on each side of OR' : 'a search needs a word')
  if (clauses.length > 1 && /[()]/.test(search))
    throw invalid("a search has no brackets; write 'a b OR a c' for a (b OR c)")
  if (clauses.flat().length > WORDS_MAX)
    throw new RangewaveError('TOO_LARGE', `a search has at most ${WORDS_MAX} words`)
  return clauses
}

/** A field's name may have spaces, and may stand in double quotes. */
function* tokensOf(search: string, fields: readonly string[]): Generator<{ field: string | undefined; token: string }> {
  const labels = fields.flatMap((field) => [`${field}:`, `"${field}":`].map((label) => ({ field, label })))
  const pattern = /\S+/g
  for (let found; (found = pattern.exec(search));) {
    const { index } = found
    const named = labels.find(({ label }) => search.startsWith(label, index))
    if (named) {
      pattern.lastIndex = index + named.label.length
      found = pattern.exec(search)
    }
    if (!found) return
    yield { field: named?.field, token: found[0] }
  }
}
