import { once } from 'node:events'
import { createServer, type Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ownPlace, parsePlace, parseSecret, type Place, resolveListen, toHostPort } from '@rangewave/client'
import { invalid, type Log, messageOf, RangewaveError } from '@rangewave/protocol'
import { isInService } from '../cluster/readiness.js'
import type { PeerComponents } from '../peer/components.js'
import { createApp } from './app.js'
import { Clients } from './clients.js'
import { HTTP_LIMITS, type HttpLimits } from './limits.js'
import { listenerOf } from './listener.js'
import { Metrics } from './metrics.js'
import { parseOrigins } from './origins.js'

export interface HttpServer {
  /** Of the dashboard. */
  readonly url: string
  /** Until this is called, the peer is alive and not ready. */
  serve(components: PeerComponents): void
  close(): Promise<void>
}

export interface HttpOptions {
  http: string
  announce?: string | undefined
  secret?: string | undefined
  cors?: string | readonly string[] | undefined
}

const LISTEN_FAULTS: Record<string, string> = {
  EADDRINUSE: 'the port is in use: stop what holds it, or choose another with --http',
  EADDRNOTAVAIL: 'it is not an address of this machine: give --http one that is',
  EACCES: 'this user may not open that port: choose one above 1023',
}

export async function listenForHttp(
  { http, announce, secret, cors }: HttpOptions,
  log: Log,
  limits: HttpLimits = HTTP_LIMITS,
): Promise<HttpServer> {
  const metrics = new Metrics()
  const stopping = new AbortController()
  let serving: { components: PeerComponents; clients: Clients } | undefined
  const app = await createApp({
    secret: secret === undefined ? undefined : parseSecret(secret),
    origins: parseOrigins(cors, secret !== undefined),
    ownNames: [http, announce ?? http].map((address) => parsePlace(address).host),
    limits,
    metrics,
    log,
    db(access) {
      if (!serving) throw new RangewaveError('UNAVAILABLE', 'the peer is not serving yet')
      return serving.clients.of(access)
    },
    stopping: stopping.signal,
    isReady: () => serving?.components.context.self.intent === 'staying' && isInService(serving.components),
  })
  const server = boundedServer(limits).on('request', listenerOf(app, false)).on('checkContinue', listenerOf(app, true))
  const place = await bind(server, await resolveListen(parsePlace(http)))
  server.on('error', (error) => log.warn({ cause: error.message }, 'could not accept an HTTP connection'))
  const url = `http://${toHostPort(ownPlace(place))}/`
  log.info({ url }, 'listening for HTTP')

  return {
    url,
    serve(components) {
      serving = { components, clients: new Clients(components) }
      metrics.watch(components)
    },
    async close() {
      stopping.abort()
      const timer = setTimeout(() => server.closeAllConnections(), limits.lingerMs)
      await new Promise((resolve) => server.close(resolve))
      clearTimeout(timer)
    },
  }
}

function boundedServer(limits: HttpLimits): Server {
  const server = createServer({
    maxHeaderSize: limits.headerBytesMax,
    requestTimeout: limits.requestTimeoutMs,
    headersTimeout: limits.requestTimeoutMs / 3,
    connectionsCheckingInterval: limits.requestTimeoutMs / 10,
  })
  server.maxConnections = limits.connectionsMax
  server.timeout = limits.silenceTimeoutMs
  return server
}

async function bind(server: Server, place: Place): Promise<Place> {
  try {
    await once(server.listen(place.port, place.host), 'listening')
  } catch (error) {
    const fault = LISTEN_FAULTS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error)
    throw invalid(`cannot serve HTTP on ${toHostPort(place)}: ${fault}`)
  }
  return { ...place, port: (server.address() as AddressInfo).port }
}
