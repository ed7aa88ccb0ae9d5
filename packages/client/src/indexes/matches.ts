/**
 * Turns an index's entries into rows. An entry is only a candidate: its row is read, and is given only if it matches now.
 *
 * Invariant: a row that matches has an entry for each of its terms, and is given at just one of them. So a row whose indexed
 * fields stay as they are comes exactly once.
 */
import {
  ABSENT,
  hasCode,
  ignoreExpected,
  type Index,
  type Key,
  type Pair,
  parseDocument,
  type Posting,
  postingOf,
  rowValue,
  rowVersion,
  type Span,
  termsOf,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { ReadyIndexes } from './catalog-calls.js'
import { judgePostings } from './entry-calls.js'
import { scanEntries } from './entry-scan.js'

/** What a query or a search borrows from its client. */
export interface IndexReader {
  session: Session
  newCall: () => Call
  read(key: Key, call: Call): Promise<Uint8Array | undefined>
}

export interface Selection {
  span: Span
  reverse: boolean
  /** The one term at which a row is given, if it matches at all. */
  termOf(document: unknown): string | undefined
  /** Rules a candidate out before its row is read. */
  mayMatch?: ((key: Key) => boolean) | undefined
}

export interface Match {
  row: Pair
  entryKey: Key
}

/** A row is parsed once, though a long text or array may be the candidate of many entries. */
interface Evaluation {
  version: number
  document: unknown
  givenAt: string | undefined
  terms?: Set<string>
}

/** A lot of candidates is read at once. The first is what the limit needs, and each later one is twice the last. */
const LOT_ROWS = { first: 64, max: 256 }
const PAGE_ENTRIES_MAX = 1024

export async function* readMatches(
  reader: IndexReader,
  index: Index,
  selection: Selection,
  limit: number,
): AsyncGenerator<Match[], void, undefined> {
  const { span, reverse, mayMatch } = selection
  let wanted = limit === Infinity ? LOT_ROWS.first : Math.min(limit, PAGE_ENTRIES_MAX)
  const known = new Map<Key, Evaluation>()
  const scan = { id: index.id, span, reverse, pageLimit: () => wanted }
  for await (const page of scanEntries(reader.session, scan, reader.newCall)) {
    if (page.length >= wanted) wanted = Math.min(2 * wanted, PAGE_ENTRIES_MAX)
    const candidates = page
      .map((pair) => ({ ...postingOf(pair), entryKey: pair[0] }))
      .filter(({ key }) => mayMatch?.(key) ?? true)
    while (candidates.length > 0) {
      const matches = (await check(reader, index, selection, known, candidates.splice(0, LOT_ROWS.max))).slice(0, limit)
      if (matches.length > 0) yield matches
      if ((limit -= matches.length) === 0) return
    }
  }
}

async function check(
  reader: IndexReader,
  index: Index,
  selection: Selection,
  known: Map<Key, Evaluation>,
  candidates: readonly (Posting & { entryKey: Key })[],
): Promise<Match[]> {
  const call = reader.newCall()
  const keys = [...new Set(candidates.map(({ key }) => key))]
  const rows = new Map(await Promise.all(keys.map(async (key) => [key, await reader.read(key, call)] as const)))
  for (const key of known.keys()) if (!rows.has(key)) known.delete(key)
  const stale: Posting[] = []
  const matches = candidates.flatMap((candidate): Match | [] => {
    const { key, term, entryKey } = candidate
    const row = rows.get(key)
    const version = row ? rowVersion(row) : ABSENT
    let evaluation = known.get(key)
    if (evaluation?.version !== version) {
      const document = row && parseDocument(rowValue(row))
      known.set(key, (evaluation = { version, document, givenAt: selection.termOf(document) }))
    }
    if (row && evaluation.givenAt === term) return { row: [key, row], entryKey }
    if (!(evaluation.terms ??= termsOf(index, evaluation.document)).has(term)) stale.push(candidate)
    return []
  })
  // Their owners have them removed, if no write is about to need them.
  if (stale.length > 0) void judgePostings(reader.session, stale, undefined, call).catch(ignoreExpected)
  return matches
}

/** Runs `read` on the index of this name. If the one that the client knew turns out to be gone before any row came, it asks again. */
export async function* withIndex<T>(
  { newCall }: IndexReader,
  indexes: ReadyIndexes,
  name: string,
  read: (index: Index) => AsyncGenerator<T, void, undefined>,
): AsyncGenerator<T, void, undefined> {
  const known = indexes.cached(name)
  let isBegun = false
  try {
    for await (const page of known ? read(known) : []) {
      isBegun = true
      yield page
    }
    if (known) return
  } catch (error) {
    // An index of the same name may have other fields, so a query that does not fit the old one is tried too.
    if (isBegun || !hasCode(error, 'REFUSED', 'INVALID_ARGUMENT')) throw error
  }
  yield* read(await indexes.fetch(name, newCall()))
}
