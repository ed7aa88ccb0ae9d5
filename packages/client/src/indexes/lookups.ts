import { entryPrefix, type Pair } from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { checkOptions } from '../input/option-names.js'
import { limitOf, type QueryOptions, type SearchOptions } from '../input/options.js'
import { pageLimitOf } from '../query/paging.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { ReadyIndexes } from './catalog-calls.js'
import { type ResumedQuery, selectByFields } from './field-query.js'
import { type IndexReader, type Match, readMatches, withIndex } from './matches.js'
import { encodeQueryToken, resumedQueryOf } from './query-token.js'
import { searchMatches } from './search.js'

/** One client's queries and searches. */
export class Lookups {
  private readonly indexes: ReadyIndexes

  constructor(
    private readonly session: Session,
    private readonly read: IndexReader['read'],
  ) {
    this.indexes = new ReadyIndexes(session)
  }

  async *query(name: string, options: QueryOptions, newCall: () => Call): AsyncGenerator<Match[], void, undefined> {
    checkOptions(options, NAMES.query)
    yield* this.byFields(name, resumedQueryOf(name, options), limitOf(options), newCall)
  }

  /** It reads one row more than it gives, so that the last page comes with no token. */
  async page(
    name: string,
    options: QueryOptions,
    newCall: () => Call,
  ): Promise<{ rows: Pair[]; nextPageToken: string | undefined }> {
    checkOptions(options, NAMES.queryPage)
    const limit = pageLimitOf(options)
    const query = resumedQueryOf(name, options)
    const matches: Match[] = []
    for await (const some of this.byFields(name, query, limit + 1, newCall)) matches.push(...some)
    const after = matches.splice(limit).length > 0 ? matches.at(-1)?.entryKey.slice(entryPrefix(0).length) : undefined
    return { rows: matches.map(({ row }) => row), nextPageToken: after && encodeQueryToken(name, { ...query, after }) }
  }

  async *search(
    name: string,
    words: string,
    options: SearchOptions,
    newCall: () => Call,
  ): AsyncGenerator<Match[], void, undefined> {
    checkOptions(options, NAMES.search)
    const [reader, limit] = [this.readerFor(newCall), limitOf(options)]
    yield* withIndex(reader, this.indexes, name, (index) => searchMatches(reader, index, words, limit))
  }

  private byFields(
    name: string,
    query: ResumedQuery,
    limit: number,
    newCall: () => Call,
  ): AsyncGenerator<Match[], void, undefined> {
    const reader = this.readerFor(newCall)
    return withIndex(reader, this.indexes, name, async function* (index) {
      const selection = selectByFields(index, query)
      if (limit > 0) yield* readMatches(reader, index, selection, limit)
    })
  }

  private readerFor(newCall: () => Call): IndexReader {
    return { session: this.session, read: this.read, newCall }
  }
}
