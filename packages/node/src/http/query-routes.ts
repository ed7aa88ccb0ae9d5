import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import type { ByteClient, Entry, QueryOptions } from '@rangewave/client'
import { exportedEntry, hasCode, invalid, messageOf } from '@rangewave/protocol'
import type { Limiter } from '../rpc/limiter.js'
import type { App, Exchange, Serving } from './context.js'
import { FIELD_BOUNDS, fieldValuesOf, utf8Of } from './field-values.js'
import { HttpError } from './http-error.js'
import { whileConnected } from './long-request.js'
import { streamLines } from './stream-lines.js'
import { indexNameOf, Query, QUERY_PATH, SEARCH_PATH } from './target.js'

const QUERY_PARAMETERS = ['eq', ...FIELD_BOUNDS, 'json', 'reverse', 'limit', 'page', 'pageToken'] as const
const DEFAULT_PAGE_ROWS = 100
/** The library holds a page whole, so a long one is fetched in steps of this many rows. */
const STEP_ROWS_MAX = 50

export function routeQueries(app: App, { stopping }: Serving, scans: Limiter): void {
  async function stream(
    { env: { incoming, outgoing, target } }: Exchange,
    lines: (name: string, signal: AbortSignal) => AsyncIterable<object>,
  ): Promise<Response> {
    const name = indexNameOf(target)
    try {
      await scans.run(() =>
        whileConnected(incoming.socket, stopping, (signal) => streamLines(lines(name, signal), incoming, outgoing)),
      )
    } catch (error) {
      throw isAbsentIndex(error) ? new HttpError(404, 'NOT_FOUND', messageOf(error)) : error
    }
    return RESPONSE_ALREADY_SENT
  }

  app.get(QUERY_PATH, (exchange) => {
    const { db } = exchange.var
    const query = new Query(exchange.env.target, QUERY_PARAMETERS, ['eq'])
    const options = {
      ...fieldValuesOf(query),
      // What a request leaves out comes from its page token.
      reverse: query.text('reverse') === undefined ? undefined : query.flag('reverse'),
      limit: query.wholeNumber('limit'),
      pageToken: query.text('pageToken'),
    }
    const isPage = query.flag('page') || options.pageToken !== undefined
    return stream(exchange, (name, signal) =>
      isPage ? pageLines(db, name, { ...options, signal }) : rowLines(db.query(name, { ...options, signal })),
    )
  })

  app.get(SEARCH_PATH, (exchange) => {
    const query = new Query(exchange.env.target, ['q', 'limit'])
    const [words, limit] = [query.bytes('q'), query.wholeNumber('limit')]
    if (words === undefined) throw invalid('give the words to search for, as in ?q=san+jo*')
    const search = utf8Of('q', words)
    return stream(exchange, (name, signal) => rowLines(exchange.var.db.search(name, search, { limit, signal })))
  })
}

async function* rowLines(entries: AsyncIterable<Entry<Uint8Array, Uint8Array>>): AsyncGenerator<object> {
  for await (const entry of entries) yield exportedEntry(entry)
}

/** The rows of one page, and then a line with the token for the next. */
async function* pageLines(db: ByteClient, name: string, options: QueryOptions): AsyncGenerator<object> {
  let { limit: rowsLeft = DEFAULT_PAGE_ROWS, pageToken } = options
  do {
    const step = await db.queryPage(name, { ...options, limit: Math.min(rowsLeft, STEP_ROWS_MAX), pageToken })
    yield* step.entries.map(exportedEntry)
    rowsLeft -= step.entries.length
    pageToken = step.nextPageToken
  } while (rowsLeft > 0 && pageToken !== undefined)
  yield { nextPageToken: pageToken ?? null }
}

/** The library has no code of its own for this. */
function isAbsentIndex(error: unknown): boolean {
  return hasCode(error, 'INVALID_ARGUMENT') && messageOf(error).startsWith('there is no index named ')
}
