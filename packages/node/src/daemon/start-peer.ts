import {
  createDiscovery,
  createTransport,
  isLoopback,
  type Libp2pTransport,
  parsePlace,
  systemClock,
  systemRandom,
  toHostPort,
  whyUnreachable,
} from '@rangewave/client'
import {
  addressesOf,
  DamageError,
  type Discovery,
  escapeControlsInJson,
  type Log,
  onAbort,
  type Transport,
} from '@rangewave/protocol'
import { destination, pino } from 'pino'
import type { HttpServer } from '../http/http-server.js'
import { HTTP_LIMITS } from '../http/limits.js'
import { YieldError } from '../network/drop-store.js'
import { type Ending, type PeerConfig, PeerProcess } from '../peer/peer-process.js'
import { openDisk, privateKeyOf } from './open-disk.js'
import { addressesIn } from './peer-addresses.js'
import { configOf, type PeerOptions } from './peer-options.js'
import { budgetSockets, type SocketBudget } from './socket-budget.js'

export const DEFAULT_DATA = 'rangewave-data'

/** A disk that is found damaged this often by one process is not going to hold a sound store. */
const RESETS_MAX = 3

/** A running peer. */
export interface Peer {
  /** It changes only if the peer has `discover`, and leaves its empty cluster for another. */
  readonly id: string
  /** A multiaddr with the peer id, for `join` and `connect`. A relayed peer's leads through one of its relays. */
  readonly address: string
  /** Of the dashboard, with the `http` option. */
  readonly url: string | undefined
  /** Resolves when the peer has stopped, has left the cluster, or has failed. It never rejects. */
  readonly ended: Promise<Ending>
  /** Passes on the lead of its ranges, and stops. Its data stays, and the cluster expects it back. */
  stop(): Promise<void>
}

/**
 * Runs a peer in this process, and resolves once it serves. A joiner waits for its seeds until `signal` fires.
 * @example
 * const first = await startPeer({ data: 'data/1', listen: '127.0.0.1:0' })
 * const second = await startPeer({ data: 'data/2', listen: '127.0.0.1:0', join: first.address })
 */
export async function startPeer(options: PeerOptions = {}): Promise<Peer> {
  const config = configOf(options)
  const ports = addressesIn(options).listen.length
  const log = pino(
    { level: options.logLevel ?? 'info', base: undefined, hooks: { streamWrite: escapeControlsInJson } },
    destination({ fd: 2, sync: true }),
  )
  const sockets = await budgetSockets(ports, options.http !== undefined, log)
  const stopping = new AbortController()
  const cancel = options.signal && onAbort(options.signal, () => stopping.abort())
  if (options.signal?.aborted) stopping.abort()
  let resets = 0
  const mends = (error: unknown): boolean =>
    (error instanceof YieldError || (error instanceof DamageError && resets++ < RESETS_MAX)) && !stopping.signal.aborted

  /** A peer that finds damage ends, and its next start resets its store. One that yields starts as a new peer. */
  const run = (given: PeerOptions): Promise<Run> =>
    runPeer(given, config, sockets, log, stopping.signal).catch((error: unknown) => {
      if (mends(error)) return run(given)
      throw error
    })
  const first = await run(options).finally(cancel)

  let current = first

  async function follow(next: Run): Promise<Ending> {
    current = next
    const ending = await next.ended
    if (ending.reason === 'failed' && ending.error instanceof YieldError && stopping.signal.aborted)
      return { reason: 'stopped' }
    if (ending.reason !== 'failed' || !mends(ending.error)) return ending
    return run(onSamePorts(options, first)).then(follow, (error: unknown) =>
      stopping.signal.aborted ? { reason: 'stopped' } : { reason: 'failed', error },
    )
  }
  const ended = follow(first)
  const stop = async (): Promise<void> => {
    stopping.abort()
    await ended
  }
  return {
    get id() {
      return current.id
    },
    get address() {
      return current.address()
    },
    url: first.url,
    ended,
    stop,
  }
}

interface Run extends Pick<Peer, 'id' | 'url' | 'ended'> {
  address(): string
  listening: readonly string[]
}

/** One life of the peer, from opening its folder to closing it. */
async function runPeer(
  options: PeerOptions,
  config: PeerConfig,
  sockets: SocketBudget,
  log: Log,
  stopping: AbortSignal,
): Promise<Run> {
  const { relayed, secret } = options
  const { listen, announce } = addressesIn(options)
  const disk = await openDisk(options.data ?? DEFAULT_DATA, options.cacheMb, log)
  let http: HttpServer | undefined
  let privateKey: Uint8Array
  let transport: Libp2pTransport | undefined
  let discovery: Discovery | undefined
  try {
    http = await listenIfAsked(options, announce[0], sockets.http, log)
    privateKey = await privateKeyOf(disk)
    transport = await createTransport({
      privateKey,
      listen,
      announce,
      relayed,
      secret,
      socketsMax: sockets.libp2p,
      log,
    })
    if (options.discover) discovery = await createDiscovery(transport, log)
  } catch (error) {
    await Promise.all([disk.close(), http?.close(), transport?.close()])
    throw error
  }
  warnIfUnreachable(transport, listen, config, log)

  const openProbe = (): Promise<Transport> => createTransport({ secret, log })
  const ports = { clock: systemClock, random: systemRandom, transport, log, disk, openProbe, privateKey, discovery }
  const peer = new PeerProcess(ports, config)
  const ended = peer.ended.finally(() => http?.close()).finally(onAbort(stopping, () => void peer.stop()))
  if (stopping.aborted) void peer.stop()
  const components = await peer.ready.catch(async (error: unknown) => {
    await ended
    throw error
  })
  http?.serve(components)
  const { self } = components.context
  const address = (): string => `${addressesOf(self)[0] ?? self.address}/p2p/${self.peer}`
  return { id: self.peer, address, listening: transport.listening, url: http?.url, ended }
}

/** The options, with the ports that were picked in place of any port 0. */
function onSamePorts(options: PeerOptions, { listening, url }: Run): PeerOptions {
  const http = options.http === undefined ? undefined : parsePlace(options.http)
  return {
    ...options,
    listen: options.relayed ? undefined : listening,
    http: http?.port === 0 && url ? toHostPort({ ...http, port: Number(new URL(url).port) }) : options.http,
  }
}

/** A peer that serves no HTTP never loads the packages for it. */
async function listenIfAsked(
  { http, secret, cors }: PeerOptions,
  announce: string | undefined,
  connectionsMax: number,
  log: Log,
): Promise<HttpServer | undefined> {
  if (http === undefined) return undefined
  const { listenForHttp } = await import('../http/http-server.js')
  const options = { http, announce, secret, cors }
  return listenForHttp(options, log, { ...HTTP_LIMITS, connectionsMax })
}

/** A cluster on one machine announces loopback addresses by design. */
function warnIfUnreachable(transport: Transport, listen: readonly string[], { seeds }: PeerConfig, log: Log): void {
  const oneMachine = [...listen, ...seeds.flatMap(addressesOf)].every(isLoopback)
  const announced = addressesOf(transport)
  const [address] = announced
  if (address === undefined || !announced.every(whyUnreachable) || (oneMachine && announced.every(isLoopback))) return
  const cause = whyUnreachable(address)
  log.warn({ address, cause }, 'other machines cannot reach the announced address; set --announce')
}
