import type { IncomingMessage } from 'node:http'
import type { MiddlewareHandler } from 'hono'
import type { Env } from './context.js'
import { ANY_ORIGIN } from './origins.js'

const EXPOSED_HEADERS = 'ETag, Rangewave-TTL, Retry-After, WWW-Authenticate, Allow'

const PREFLIGHT_HEADERS = {
  'Access-Control-Allow-Methods': 'GET, HEAD, PUT, POST, DELETE',
  'Access-Control-Allow-Headers': 'Authorization, Content-Type, If-Match, If-None-Match, Last-Event-ID, Cache-Control',
  'Access-Control-Allow-Private-Network': 'true',
  'Access-Control-Max-Age': '600',
}

export function isFromListedOrigin({ headers: { origin } }: IncomingMessage, origins: ReadonlySet<string>): boolean {
  return origin !== undefined && (origins.has(origin) || origins.has(ANY_ORIGIN))
}

/**
 * Lets pages of these origins read responses, errors included. A preflight bears no token, and is answered here. The headers are
 * set on Node's response, which streams write to directly, so Hono's own middleware would miss those.
 */
export function allowOrigins(origins: ReadonlySet<string>): MiddlewareHandler<Env> {
  return async (exchange, next) => {
    const { incoming, outgoing } = exchange.env
    outgoing.setHeader('Vary', 'Origin')
    if (!isFromListedOrigin(incoming, origins)) return next()
    outgoing.setHeader(
      'Access-Control-Allow-Origin',
      origins.has(ANY_ORIGIN) ? ANY_ORIGIN : (incoming.headers.origin ?? ''),
    )
    outgoing.setHeader('Access-Control-Expose-Headers', EXPOSED_HEADERS)
    const isPreflight = incoming.method === 'OPTIONS' && 'access-control-request-method' in incoming.headers
    return isPreflight ? exchange.body(null, 204, PREFLIGHT_HEADERS) : next()
  }
}
