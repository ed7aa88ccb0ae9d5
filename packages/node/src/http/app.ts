import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import type { Secret } from '@rangewave/client'
import { type Log, outOfScope } from '@rangewave/protocol'
import { Hono } from 'hono'
import { Limiter } from '../rpc/limiter.js'
import { checkBearer, checkFetchSite, checkQueryToken, checkSite } from './access.js'
import { atMost } from './at-most.js'
import { routeBatch } from './batch-routes.js'
import type { App, Env, Serving } from './context.js'
import { allowOrigins, isFromListedOrigin } from './cors.js'
import { routeDashboard } from './dashboard-routes.js'
import { routeEstimates } from './estimate-routes.js'
import { HttpError } from './http-error.js'
import { routeIncrement } from './increment-routes.js'
import { routeIndexes } from './index-routes.js'
import { jsonReply } from './json.js'
import { routeKeys } from './key-routes.js'
import type { HttpLimits } from './limits.js'
import { routeHeldLocks, routeLockWaits } from './lock-routes.js'
import type { Metrics } from './metrics.js'
import { routeQueries } from './query-routes.js'
import { routeRanges } from './range-routes.js'
import { KEYS_PATH, tokenOf, WATCH_PATH } from './target.js'
import { routeWatch } from './watch-routes.js'

export interface AppOptions extends Serving {
  secret: Secret | undefined
  /** Whose pages may use the routes. */
  origins: ReadonlySet<string>
  /** Hosts that a request may name when there is no secret, besides loopback and the address that it came to. */
  ownNames: readonly string[]
  limits: HttpLimits
  metrics: Metrics
  log: Log
  isReady(): boolean
}

/** On every response. Whatever a body holds, no browser may run it, guess its type, or lend it to another site. */
const INERT_HEADERS = Object.entries({
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'; sandbox",
  'X-Content-Type-Options': 'nosniff',
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Cache-Control': 'no-store',
})

export async function createApp(options: AppOptions): Promise<App> {
  const { secret, origins, ownNames, limits, metrics, log } = options
  const app = new Hono<Env>({ getPath: (_, context) => context?.env?.incoming.url ?? '' })

  app.use((exchange, next) => {
    for (const [name, value] of INERT_HEADERS) exchange.env.outgoing.setHeader(name, value)
    if (secret === undefined) checkSite(exchange.env.incoming, ownNames, origins)
    return next()
  })
  if (origins.size > 0) app.use(allowOrigins(origins))
  app.get('/livez', (exchange) => exchange.text('ok\n'))
  app.get('/readyz', (exchange) => (options.isReady() ? exchange.text('ok\n') : exchange.text('not ready\n', 503)))
  await routeDashboard(app)

  // Every route from here on needs a token.
  app.use((exchange, next) => {
    const { incoming, target } = exchange.env
    const isWatch = exchange.req.path === WATCH_PATH
    if (secret === undefined) {
      if (isWatch && !isFromListedOrigin(incoming, origins)) checkFetchSite(incoming)
      exchange.set('access', { role: 'peer' })
      return next()
    }
    const token = isWatch ? tokenOf(target) : undefined
    exchange.set(
      'access',
      token === undefined ? checkBearer(incoming, secret) : checkQueryToken(incoming, token, secret),
    )
    return next()
  })
  app.get('/metrics', async (exchange) => {
    // It is the one route that reads without a client, whose guard would ask this.
    const { access } = exchange.var
    if (access.grant) options.db(access)
    if (access.grant?.prefixes.length) throw outOfScope('the whole store, as metrics need; use one with no prefix')
    return exchange.body(await metrics.registry.metrics(), 200, { 'Content-Type': metrics.registry.contentType })
  })

  app.use('/v1/*', async (exchange, next) => {
    const startMs = performance.now()
    await next()
    const { method, path } = exchange.req
    if (!methodsAt(app, path).includes(method)) return
    metrics.observeHttp(`${method} ${path}`, exchange.res.status, (performance.now() - startMs) / 1000)
  })
  // These requests last, so they come before the limit that the others share, and have their own.
  routeWatch(app, options, limits)
  routeLockWaits(app, options, limits)

  app.use('/v1/*', atMost(limits.requestsMax, 'requests'), (exchange, next) => {
    exchange.set('db', options.db(exchange.var.access))
    return next()
  })
  routeKeys(app)
  routeIncrement(app)
  routeBatch(app, limits)
  routeHeldLocks(app)
  const scans = new Limiter(limits.scansMax, 'HTTP scans')
  routeRanges(app, options, scans)
  routeQueries(app, options, scans)
  routeIndexes(app, options, limits)
  routeEstimates(app)
  app.get('/v1/status', async (exchange) => jsonReply(exchange, await exchange.var.db.status()))

  app.all('*', (exchange) => {
    const allowed = methodsAt(app, exchange.req.path).join(', ')
    if (allowed === '') throw new HttpError(404, 'NOT_FOUND', `no such route; keys are under ${KEYS_PATH}`)
    exchange.header('Allow', allowed)
    throw new HttpError(405, 'INVALID_ARGUMENT', `this route takes ${allowed}`)
  })
  app.onError((error, exchange) => {
    const failure = HttpError.of(error)
    if (failure.code === 'INTERNAL') log.error({ err: error }, 'an HTTP request failed')
    if (exchange.env.outgoing.headersSent) return RESPONSE_ALREADY_SENT
    return jsonReply(exchange, failure.body, failure.status, failure.headers)
  })
  return app
}

/** Hono answers HEAD from a GET route. */
function methodsAt(app: App, path: string): string[] {
  const routes = app.routes.filter((route) => route.path === path && route.method !== 'ALL')
  return [...new Set(routes.flatMap(({ method }) => (method === 'GET' ? ['GET', 'HEAD'] : method)))]
}
