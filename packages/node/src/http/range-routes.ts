import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import type { Bounds, RangeOptions } from '@rangewave/client'
import { checkField, exportedEntry, invalid, portableEntry } from '@rangewave/protocol'
import type { Limiter } from '../rpc/limiter.js'
import { BOUNDS, boundsOf } from './bounds.js'
import type { App, Exchange, Serving } from './context.js'
import { jsonReply } from './json.js'
import { whileConnected } from './long-request.js'
import { streamLines } from './stream-lines.js'
import { Query } from './target.js'
import { type ByteSnapshot, withSnapshot } from './with-snapshot.js'

export function routeRanges(app: App, { stopping }: Serving, scans: Limiter): void {
  /** Work that reads every row counts as a scan, and ends when its caller goes. */
  function asScan<T>({ env }: Exchange, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return scans.run(() => whileConnected(env.incoming.socket, stopping, work))
  }

  function inSnapshot<T>(
    exchange: Exchange,
    bounds: Bounds,
    read: (snapshot: ByteSnapshot, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    return asScan(exchange, (signal) => withSnapshot(exchange.var.db, bounds, (snapshot) => read(snapshot, signal)))
  }

  app.get('/v1/range', async (exchange) => {
    const { incoming, outgoing, target } = exchange.env
    const query = new Query(target, [...BOUNDS, 'limit', 'reverse', 'keysOnly', 'consistency', 'snapshot'])
    const bounds = boundsOf(query)
    const order = { limit: query.wholeNumber('limit'), reverse: query.flag('reverse') }
    const consistency = query.text('consistency') as RangeOptions['consistency']
    const keysOnly = query.flag('keysOnly')
    const send = (source: RowSource, options: RangeOptions): Promise<void> =>
      streamLines(rows(source, options, keysOnly), incoming, outgoing)

    if (query.flag('snapshot')) {
      if (consistency !== undefined) throw invalid('snapshot=true takes no consistency')
      await inSnapshot(exchange, bounds, (snapshot, signal) => send(snapshot, { ...order, signal }))
    } else {
      await scans.run(() => send(exchange.var.db, { ...bounds, ...order, consistency }))
    }
    return RESPONSE_ALREADY_SENT
  })

  app.get('/v1/count', async (exchange) => {
    const query = new Query(exchange.env.target, [...BOUNDS, 'snapshot'])
    const bounds = boundsOf(query)
    const count = query.flag('snapshot')
      ? await inSnapshot(exchange, bounds, (snapshot, signal) => snapshot.count({ signal }))
      : await exchange.var.db.count(bounds)
    return jsonReply(exchange, { count })
  })

  app.get('/v1/aggregate', async (exchange) => {
    const query = new Query(exchange.env.target, [...BOUNDS, 'field', 'snapshot'])
    const [bounds, field] = [boundsOf(query), query.text('field')]
    if (field === undefined) throw invalid('give the field to add up, as in ?field=balance')
    checkField(field)
    const totals = query.flag('snapshot')
      ? await inSnapshot(exchange, bounds, (snapshot, signal) => snapshot.aggregate({ field, signal }))
      : await asScan(exchange, (signal) => exchange.var.db.aggregate({ ...bounds, field, signal }))
    return jsonReply(exchange, totals)
  })
}

/** The client, or a snapshot. */
type RowSource = Pick<ByteSnapshot, 'keys' | 'range'>

async function* rows(source: RowSource, options: RangeOptions, keysOnly: boolean): AsyncGenerator<object> {
  if (keysOnly) for await (const key of source.keys(options)) yield portableEntry({ key })
  else for await (const entry of source.range(options)) yield exportedEntry(entry)
}
