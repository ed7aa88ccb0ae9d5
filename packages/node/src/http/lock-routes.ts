// The peer keeps nothing for a holder, which renews its own lease and may do so at any peer.
import type { Socket } from 'node:net'
import { type Lease, type Leases, leasesOf, type LockOptions } from '@rangewave/client'
import { aborted, ignoreExpected, invalid, type Key, RangewaveError, toKey } from '@rangewave/protocol'
import { atMost } from './at-most.js'
import type { App, Exchange, Serving } from './context.js'
import { jsonReply } from './json.js'
import { type HttpLimits, longRequestsMax } from './limits.js'
import { whileConnected } from './long-request.js'
import { refusePreconditions } from './preconditions.js'
import { refuseBody } from './request-body.js'
import { keyOf, LOCKS_PATH, Query } from './target.js'

/** Waiters have a limit of their own, so that they cannot crowd out the renewal or release that they wait for. */
export function routeLockWaits(app: App, serving: Serving, limits: HttpLimits): void {
  app.post(LOCKS_PATH, atMost(longRequestsMax(limits).lockWaits, 'requests that wait for a lock'), async (exchange) => {
    const query = new Query(exchange.env.target, ['ttl', 'timeout'])
    const options = { ttl: query.duration('ttl'), timeout: query.duration('timeout') }
    const key = await lockKeyOf(exchange)
    const { socket } = exchange.env.incoming
    const { owner, token, ttlMs } = await allowingSilence(socket, limits.silenceTimeoutMs, () =>
      whileConnected(socket, serving.stopping, (signal) =>
        acquire(leasesOf(serving.db(exchange.var.access)), key, { ...options, signal }),
      ),
    )
    return jsonReply(exchange, { owner, token, ttl: ttlMs })
  })
}

export function routeHeldLocks(app: App): void {
  app.put(LOCKS_PATH, async (exchange) => {
    const query = new Query(exchange.env.target, ['owner', 'ttl'])
    const [owner, ttl] = [query.text('owner') ?? '', query.duration('ttl')]
    // A default could shorten the lease of a holder who asked for a longer one, and still counts on it.
    if (ttl === undefined) throw invalid('a renewal needs the ttl that came with the lock')
    const token = await leasesOf(exchange.var.db).renew(await lockKeyOf(exchange), owner, { ttl })
    if (token === undefined) throw new RangewaveError('CONFLICT', 'this owner does not hold the lock; stop its work')
    return jsonReply(exchange, { owner, token, ttl })
  })

  app.delete(LOCKS_PATH, async (exchange) => {
    const owner = new Query(exchange.env.target, ['owner']).text('owner') ?? ''
    await leasesOf(exchange.var.db).release(await lockKeyOf(exchange), owner)
    return exchange.body(null, 204)
  })
}

/** Also refuses the parts of a request that a lock would ignore. */
async function lockKeyOf({ env }: Exchange): Promise<Key> {
  const key = toKey(keyOf(env.target))
  refusePreconditions(env.incoming.headers)
  await refuseBody(env)
  return key
}

/** A lock that is granted just as its caller leaves is released, since nobody would learn its owner. */
async function acquire(leases: Leases, key: Key, options: LockOptions): Promise<Lease> {
  const lease = await leases.acquire(key, options)
  if (!options.signal?.aborted) return lease
  await leases.release(key, lease.owner).catch(ignoreExpected)
  throw aborted(options.signal)
}

/** No byte moves during a wait, so TCP's probes find a caller that has vanished, in place of the silence timeout. */
async function allowingSilence<T>(socket: Socket, silenceTimeoutMs: number, wait: () => Promise<T>): Promise<T> {
  socket.setTimeout(0).setKeepAlive(true, silenceTimeoutMs)
  try {
    return await wait()
  } finally {
    socket.setTimeout(silenceTimeoutMs)
  }
}
