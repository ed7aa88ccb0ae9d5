import type { IncomingMessage } from 'node:http'
import { type Access, accessOfBearer, isLoopback, parsePlace, type Secret } from '@rangewave/client'
import { ignoreExpected } from '@rangewave/protocol'
import { isFromListedOrigin } from './cors.js'
import { HttpError } from './http-error.js'

/** Throws unless the request bears a token that is good for its method. */
export function checkBearer({ headers, method }: IncomingMessage, secret: Secret): Access {
  const [, token] = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '') ?? []
  if (token === undefined) {
    throw new HttpError(401, 'UNAUTHORIZED', 'the cluster has a secret; send the header "Authorization: Bearer TOKEN"')
  }
  const access = accessOf(token, secret)
  if (access.role !== 'read' || isRead(method)) return access
  throw new HttpError(403, 'UNAUTHORIZED', `${method} needs a read-write token`)
}

/**
 * `EventSource` cannot set a header. URLs end up in histories and proxies' logs, so this token must be one that changes nothing, or
 * one that can be revoked.
 */
export function checkQueryToken({ method }: IncomingMessage, token: string, secret: Secret): Access {
  const access = accessOf(token, secret)
  if ((access.role === 'read' || access.grant) && isRead(method)) return access
  throw new HttpError(
    403,
    'UNAUTHORIZED',
    'a token in the query must be read-only or scoped, and is good only for a GET',
  )
}

/** Throws unless the token is of this cluster. */
function accessOf(token: string, secret: Secret): Access {
  const access = accessOfBearer(secret, token)
  if (access) return access
  throw new HttpError(401, 'UNAUTHORIZED', "wrong token; use one made from this cluster's secret")
}

function isRead(method: string | undefined): boolean {
  return method === 'GET' || method === 'HEAD'
}

/**
 * With no secret, any web page that the user opens could reach the peer: straight from its own origin, or by
 * pointing its own DNS name here. The first shows in `Origin`, and the second in `Host`.
 */
export function checkSite(incoming: IncomingMessage, ownNames: readonly string[], origins: ReadonlySet<string>): void {
  const { headers, socket } = incoming
  const { host = '', origin } = headers
  if (!isOwn(host, [...ownNames, socket.localAddress?.replace(/^::ffff:/, '') ?? ''])) {
    const remedy = 'use its IP address or the name in --http or --announce, or give the cluster a secret'
    throw new HttpError(403, 'UNAUTHORIZED', `the Host header does not name this peer; ${remedy}`)
  }
  if (isFromListedOrigin(incoming, origins)) return
  if (origin !== undefined && origin.replace(/^https?:\/\//, '') !== host.toLowerCase()) throw foreignSite()
}

/** A page's images and frames send no `Origin`. That is harmless for a read, but a watch makes ranges keep history. */
export function checkFetchSite({ headers }: IncomingMessage): void {
  const site = headers['sec-fetch-site']
  if (site === 'cross-site' || site === 'same-site') throw foreignSite()
}

function foreignSite(): HttpError {
  return new HttpError(
    403,
    'UNAUTHORIZED',
    'a peer with no secret refuses requests from other web sites, unless --cors names them',
  )
}

/** The port is not compared, since a tunnel may change it. */
function isOwn(host: string, names: readonly string[]): boolean {
  const address = `${host.replace(/:\d+$/, '')}:0`
  try {
    return isLoopback(address) || names.includes(parsePlace(address).host)
  } catch (error) {
    return ignoreExpected(error) ?? false
  }
}
