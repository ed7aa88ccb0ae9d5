import type { IncomingMessage, RequestListener } from 'node:http'
import { getRequestListener } from '@hono/node-server'
import { invalid } from '@rangewave/protocol'
import type { App } from './context.js'
import { HttpError } from './http-error.js'
import { jsonText } from './json.js'
import { routeOf, splitTarget } from './target.js'

/** Hands Node's requests to the app. With `awaitsContinue`, their clients hold the body back until `100 Continue`. */
export function listenerOf(app: App, awaitsContinue: boolean): RequestListener {
  return (incoming, outgoing) => {
    const { authority, target } = splitTarget(incoming.url ?? '')
    // An absolute target overrides `Host` (RFC 9112, 3.2.2), so `checkSite` judges the host that the target names.
    if (authority !== undefined) incoming.headers.host = authority
    incoming.url = routeOf(target)
    const fetch = (request: Request): unknown =>
      namesOneHost(incoming) ? app.fetch(request, { incoming, outgoing, target, awaitsContinue }) : malformed()
    // A peer may run inside a user's program, whose `Request` and `Response` are not ours to replace.
    void getRequestListener(fetch, { overrideGlobalObjects: false, errorHandler: malformed })(incoming, outgoing)
  }
}

/** Node keeps the first of several `Host` lines, where a proxy may have gone by another. */
function namesOneHost({ headers, headersDistinct }: IncomingMessage): boolean {
  return (headersDistinct.host?.length ?? 0) <= 1 && !headers.host?.includes('@')
}

function malformed(): Response {
  const { status, body } = HttpError.of(invalid('a request needs a path, and one valid host with no user name'))
  return new Response(jsonText(body), { status, headers: { 'Content-Type': 'application/json' } })
}
