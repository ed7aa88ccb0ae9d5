/**
 * A watch as server-sent events. Each event's id is its cursor, `ready` included, so a client that has seen no change can
 * resume too.
 *
 * `EventSource` connects again whenever a 200 ends, and never after any other status. So a passing failure must reach it in a
 * 200, and a lasting one must in the end reach it as a status. A lasting failure in mid-stream therefore leaves an id that is
 * no cursor, which the next request is refused for. The last cursor would not do: healthy ranges may have events after it, and
 * then every reconnection would begin with a 200.
 */
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response'
import type { ByteClient, WatchEvent, WatchOptions } from '@rangewave/client'
import { invalid, portableEntry, RangewaveError } from '@rangewave/protocol'
import { Limiter } from '../rpc/limiter.js'
import { BOUNDS, boundsOf } from './bounds.js'
import type { App, Env, Serving } from './context.js'
import { acceptsEvents, EventStream, type ServerEvent } from './event-stream.js'
import { HttpError } from './http-error.js'
import { type HttpLimits, longRequestsMax } from './limits.js'
import { whileConnected } from './long-request.js'
import { Query, WATCH_PATH } from './target.js'

/** The ids of a last event, after `HISTORY_GONE` and after any other lasting failure. */
const GONE_ID = 'gone'
const FAILED_ID = 'failed'

const CURSOR_CHARS = /^[!-~]+$/

export function routeWatch(app: App, serving: Serving, limits: HttpLimits): void {
  const limiter = new Limiter(longRequestsMax(limits).watches, 'HTTP watches')

  app.get(WATCH_PATH, async (exchange) => {
    const { incoming, outgoing } = exchange.env
    const options = { ...watchOptionsOf(exchange.env), timeout: limits.outOfReachMs }
    const stream = new EventStream(outgoing)
    let lastId: string | undefined

    async function follow(db: ByteClient, signal: AbortSignal): Promise<void> {
      const heartbeat = setInterval(() => stream.comment('alive'), limits.heartbeatMs)
      try {
        for await (const event of db.watch({ ...options, signal })) {
          if (incoming.method === 'HEAD') return
          lastId = event.cursor
          if (!stream.send({ id: event.cursor, data: portableEvent(event) })) await stream.drained(signal)
        }
      } finally {
        clearInterval(heartbeat)
      }
    }

    try {
      await limiter.run(() =>
        whileConnected(incoming.socket, serving.stopping, (ended) => follow(serving.db(exchange.var.access), ended)),
      )
    } catch (error) {
      const failure = HttpError.of(error)
      if (outgoing.headersSent || (failure.isTransient && acceptsEvents(incoming))) {
        stream.send(failureEvent(failure, lastId ?? options.cursor))
        stream.end()
      }
      throw error
    }
    stream.end()
    return RESPONSE_ALREADY_SENT
  })
}

function watchOptionsOf({ target, incoming }: Env['Bindings']): WatchOptions {
  const query = new Query(target, [...BOUNDS, 'key', 'initial', 'cursor', 'token'])
  const key = query.bytes('key')
  const cursor = incoming.headersDistinct['last-event-id']?.join() || query.text('cursor')
  if (cursor === GONE_ID) {
    throw new RangewaveError('HISTORY_GONE', 'this watch fell out of the history; watch again with initial=true')
  }
  // The cursor may be sent back as an id, where a line break would begin a field.
  if (cursor !== undefined && !CURSOR_CHARS.test(cursor)) throw invalid('the cursor is not one that a watch gave')
  return { ...boundsOf(query), ...(key && { key }), initial: query.flag('initial'), cursor }
}

function portableEvent(event: WatchEvent<Uint8Array, Uint8Array>): object {
  if (event.type === 'ready') return event
  const expired = event.type === 'del' ? event.expired : undefined
  return { type: event.type, ...portableEntry(event), expired, cursor: event.cursor }
}

/** A passing failure repeats the cursor, since some clients take an event with no id to clear the last one. */
function failureEvent(failure: HttpError, cursor: string | undefined): ServerEvent {
  const lastingId = failure.code === 'HISTORY_GONE' ? GONE_ID : FAILED_ID
  return { name: 'error', id: failure.isTransient ? cursor : lastingId, data: { type: 'error', ...failure.body } }
}
