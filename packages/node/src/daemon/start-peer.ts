import {
  createTransport,
  isLoopback,
  parseAddress,
  parsePlace,
  systemClock,
  systemRandom,
  toHostPort,
  whyUnreachable,
} from '@rangewave/client'
import {
  DamageError,
  DEFAULT_ADDRESS,
  escapeControlsInJson,
  type Log,
  onAbort,
  type Transport,
} from '@rangewave/protocol'
import { destination, pino } from 'pino'
import type { HttpServer } from '../http/http-server.js'
import { HTTP_LIMITS } from '../http/limits.js'
import { type Ending, type PeerConfig, PeerProcess } from '../peer/peer-process.js'
import { openDisk, privateKeyOf } from './open-disk.js'
import { configOf, type PeerOptions } from './peer-options.js'
import { budgetSockets, type SocketBudget } from './socket-budget.js'

export const DEFAULT_DATA = 'rangewave-data'

/** A disk that is found damaged this often by one process is not going to hold a sound store. */
const RESETS_MAX = 3

/** A running peer. */
export interface Peer {
  readonly id: string
  /** A multiaddr with the peer id, for `join` and `connect`. */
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
  const log = pino(
    { level: options.logLevel ?? 'info', base: undefined, hooks: { streamWrite: escapeControlsInJson } },
    destination({ fd: 2, sync: true }),
  )
  const sockets = await budgetSockets(options.http !== undefined, log)
  const stopping = new AbortController()
  const cancel = options.signal && onAbort(options.signal, () => stopping.abort())
  if (options.signal?.aborted) stopping.abort()
  let resets = 0
  const mends = (error: unknown): boolean =>
    error instanceof DamageError && resets++ < RESETS_MAX && !stopping.signal.aborted

  /** A peer that finds damage ends, and its next start resets its store. */
  const run = (given: PeerOptions): Promise<Run> =>
    runPeer(given, config, sockets, log, stopping.signal).catch((error: unknown) => {
      if (mends(error)) return run(given)
      throw error
    })
  const first = await run(options).finally(cancel)

  async function follow({ ended }: Run): Promise<Ending> {
    const ending = await ended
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
  return { ...first, ended, stop }
}

type Run = Omit<Peer, 'stop'>

/** One life of the peer, from opening its folder to closing it. */
async function runPeer(
  options: PeerOptions,
  config: PeerConfig,
  sockets: SocketBudget,
  log: Log,
  stopping: AbortSignal,
): Promise<Run> {
  const { listen = DEFAULT_ADDRESS, announce, secret } = options
  const disk = await openDisk(options.data ?? DEFAULT_DATA, options.cacheMb, log)
  let http: HttpServer | undefined
  let privateKey: Uint8Array
  let transport: Transport
  try {
    http = await listenIfAsked(options, sockets.http, log)
    privateKey = await privateKeyOf(disk)
    transport = await createTransport({ privateKey, listen, announce, secret, socketsMax: sockets.libp2p, log })
  } catch (error) {
    await Promise.all([disk.close(), http?.close()])
    throw error
  }
  warnIfUnreachable(transport.address, listen, config, log)

  const openProbe = (): Promise<Transport> => createTransport({ secret, log })
  const ports = { clock: systemClock, random: systemRandom, transport, log, disk, openProbe, privateKey }
  const peer = new PeerProcess(ports, config)
  const ended = peer.ended.finally(() => http?.close()).finally(onAbort(stopping, () => void peer.stop()))
  if (stopping.aborted) void peer.stop()
  const components = await peer.ready.catch(async (error: unknown) => {
    await ended
    throw error
  })
  http?.serve(components)
  return { id: transport.peer, address: `${transport.address}/p2p/${transport.peer}`, url: http?.url, ended }
}

/** The options, with the ports that were picked in place of any port 0. */
function onSamePorts(options: PeerOptions, { address, url }: Run): PeerOptions {
  const fixed = (given: string | undefined, port: number): string | undefined =>
    given !== undefined && parsePlace(given).port === 0 ? toHostPort({ ...parsePlace(given), port }) : given
  const httpPort = url === undefined ? 0 : Number(new URL(url).port)
  return { ...options, listen: fixed(options.listen, parsePlace(address).port), http: fixed(options.http, httpPort) }
}

/** A peer that serves no HTTP never loads the packages for it. */
async function listenIfAsked(
  { http, announce, secret, cors }: PeerOptions,
  connectionsMax: number,
  log: Log,
): Promise<HttpServer | undefined> {
  if (http === undefined) return undefined
  const { listenForHttp } = await import('../http/http-server.js')
  const options = { http, announce, secret, cors }
  return listenForHttp(options, log, { ...HTTP_LIMITS, connectionsMax })
}

/** A cluster on one machine announces loopback addresses by design. */
function warnIfUnreachable(announced: string, listening: string, { seeds }: PeerConfig, log: Log): void {
  const oneMachine = [parseAddress(listening), ...seeds].every(({ address }) => isLoopback(address))
  const cause = whyUnreachable(announced)
  if (cause === undefined || (oneMachine && isLoopback(announced))) return
  log.warn({ address: announced, cause }, 'other machines cannot reach the announced address; set --announce')
}
