import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import type { ByteClient, RangeOptions } from '@rangewave/client'
import { exportedEntry, portableEntry } from '@rangewave/protocol'
import { atMost } from './at-most.js'
import { BOUNDS, boundsOf } from './bounds.js'
import type { App } from './context.js'
import { jsonReply } from './json.js'
import { streamLines } from './stream-lines.js'
import { Query } from './target.js'

export function routeRanges(app: App, scansMax: number): void {
  app.get('/v1/range', atMost(scansMax, 'scans'), async (exchange) => {
    const query = new Query(exchange.env.target, [...BOUNDS, 'limit', 'reverse', 'keysOnly', 'consistency'])
    const options = {
      ...boundsOf(query),
      limit: query.wholeNumber('limit'),
      reverse: query.flag('reverse'),
      consistency: query.text('consistency') as RangeOptions['consistency'],
    }
    const { incoming, outgoing } = exchange.env
    await streamLines(rows(exchange.var.db, options, query.flag('keysOnly')), incoming, outgoing)
    return RESPONSE_ALREADY_SENT
  })

  app.get('/v1/count', async (exchange) => {
    const count = await exchange.var.db.count(boundsOf(new Query(exchange.env.target, BOUNDS)))
    return jsonReply(exchange, { count })
  })
}

async function* rows(db: ByteClient, options: RangeOptions, keysOnly: boolean): AsyncGenerator<object> {
  if (keysOnly) for await (const key of db.keys(options)) yield portableEntry({ key })
  else for await (const entry of db.range(options)) yield exportedEntry(entry)
}
