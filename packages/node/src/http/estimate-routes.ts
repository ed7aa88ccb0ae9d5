import { invalid, portableEntry } from '@rangewave/protocol'
import { BOUNDS, boundsOf } from './bounds.js'
import type { App } from './context.js'
import { jsonReply } from './json.js'
import { Query } from './target.js'

export function routeEstimates(app: App): void {
  app.get('/v1/estimate', async (exchange) => {
    return jsonReply(exchange, await exchange.var.db.estimate(boundsOf(new Query(exchange.env.target, BOUNDS))))
  })

  app.get('/v1/quantiles', async (exchange) => {
    const query = new Query(exchange.env.target, [...BOUNDS, 'parts'])
    const parts = query.wholeNumber('parts')
    if (parts === undefined) throw invalid('give the number of parts, as in ?parts=4')
    const keys = await exchange.var.db.quantiles(parts, boundsOf(query))
    return jsonReply(exchange, { quantiles: keys.map((key) => portableEntry({ key })) })
  })
}
