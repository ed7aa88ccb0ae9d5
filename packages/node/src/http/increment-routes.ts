import type { App } from './context.js'
import { jsonReply } from './json.js'
import { etagOf, refusePreconditions } from './preconditions.js'
import { refuseBody } from './request-body.js'
import { INCREMENT_PATH, keyOf, Query } from './target.js'

export function routeIncrement(app: App): void {
  app.post(INCREMENT_PATH, async (exchange) => {
    const { target, incoming } = exchange.env
    const query = new Query(target, ['by', 'ttl'])
    const [key, by, ttl] = [keyOf(target), query.integer('by'), query.duration('ttl')]
    refusePreconditions(incoming.headers)
    await refuseBody(exchange.env)
    const counter = await exchange.var.db.increment(key, by, { ttl })
    return jsonReply(exchange, counter, 200, { ETag: etagOf(counter.version) })
  })
}
