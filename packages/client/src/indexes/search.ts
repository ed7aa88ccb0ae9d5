/**
 * Search in a word index, after the distributed indexer in Konstantinou's thesis (NTUA, 2011): each word's entries lie
 * together, in the order of their rows' keys.
 *
 * The clauses go one after another. Each follows the entries of one word, the rarest that a first look finds, and the rows
 * themselves say whether they have the others. A row that matches an earlier clause is passed over.
 */
import {
  entrySpan,
  type Index,
  invalid,
  invariant,
  type Key,
  pairsOf,
  postingOf,
  type Run,
  runsOf,
  SCAN_ENTRIES,
  termsOf,
  textsOf,
  unpackPairs,
  wordTerm,
  wordTermStart,
} from '@rangewave/protocol'
import { type IndexReader, type Match, readMatches } from './matches.js'
import { type Clause, parseSearch, type Word } from './search-syntax.js'

/** A word with fewer entries than this is known whole after the first look. */
const LOOK_ENTRIES = 128
const LOOKS_MAX = 8

interface Look {
  /** What the terms that it stands for begin with. */
  start: string
  /** The keys of all rows that may have one, if they are few. */
  keys?: Set<Key> | undefined
}

export async function* searchMatches(
  reader: IndexReader,
  index: Index,
  search: string,
  limit: number,
): AsyncGenerator<Match[], void, undefined> {
  if (!index.isText) throw invalid(`${index.name} is a field index; use query`)
  const clauses = parseSearch(search, index)
  for (const [at, clause] of clauses.entries()) {
    if (limit === 0) return
    const [lead, ...others] = await lookAt(reader, index, clause)
    invariant(lead, 'a clause has a word')
    const termOf = (document: unknown): string | undefined => {
      const runs = new Map(index.fields.map((field) => [field, textsOf(document, field).flatMap(runsOf)]))
      if (clauses.findIndex((each) => each.every((word) => hasWord(runs, word))) !== at) return undefined
      return [...termsOf(index, document)].filter((term) => term.startsWith(lead.start)).sort()[0]
    }
    const mayMatch = (key: Key): boolean => others.every(({ keys }) => keys?.has(key) ?? true)
    const selection = { span: entrySpan(index.id, lead.start), reverse: false, termOf, mayMatch }
    for await (const matches of readMatches(reader, index, selection, limit)) {
      limit -= matches.length
      yield matches
    }
  }
}

/** The rarest first. Among common words, a longer one is taken to be rarer. */
async function lookAt({ session, newCall }: IndexReader, { id }: Index, clause: Clause): Promise<Look[]> {
  const starts = [...new Set(clause.flatMap(termStartsOf))].sort((a, b) => b.length - a.length).slice(0, LOOKS_MAX)
  if (starts.length === 1) return starts.map((start) => ({ start }))
  const look = async (start: string): Promise<Look> => {
    const span = entrySpan(id, start)
    const input = { id, end: span.hi, limit: LOOK_ENTRIES }
    const { rows, reached } = await session.router.toKey(SCAN_ENTRIES, { key: span.lo }, input, newCall())
    return {
      start,
      keys: reached === span.hi ? new Set(unpackPairs(rows).map((pair) => postingOf(pair).key)) : undefined,
    }
  }
  const sizeOf = ({ keys }: Look): number => keys?.size ?? LOOK_ENTRIES
  return (await Promise.all(starts.map(look))).sort((a, b) => sizeOf(a) - sizeOf(b))
}

function termStartsOf({ text, isPrefix, isUnspaced }: Word): string[] {
  return isUnspaced ? pairsOf(text).map(wordTerm) : [isPrefix ? wordTermStart(text) : wordTerm(text)]
}

function hasWord(runsByField: ReadonlyMap<string, Run[]>, { text, isPrefix, isUnspaced, field }: Word): boolean {
  const runs = field === undefined ? [...runsByField.values()].flat() : (runsByField.get(field) ?? [])
  return runs.some((run) =>
    isUnspaced ? run.text.includes(text) : isPrefix ? run.text.startsWith(text) : run.text === text,
  )
}
