import {
  createTransport,
  generatePrivateKey,
  isLoopback,
  parseAddress,
  systemClock,
  systemRandom,
  whyUnreachable,
} from '@rangewave/client'
import {
  DEFAULT_ADDRESS,
  type Disk,
  escapeControlsInJson,
  type Log,
  onAbort,
  type Transport,
} from '@rangewave/protocol'
import { destination, pino } from 'pino'
import type { HttpServer } from '../http/http-server.js'
import { HTTP_LIMITS } from '../http/limits.js'
import { type Ending, type PeerConfig, PeerProcess } from '../peer/peer-process.js'
import { KEYS } from '../store/layout.js'
import { openLevelDisk } from '../store/level-disk.js'
import { configOf, type PeerOptions } from './peer-options.js'
import { budgetSockets } from './socket-budget.js'

export const DEFAULT_DATA = 'rangewave-data'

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
  const disk = await openLevelDisk(options.data ?? DEFAULT_DATA)
  let http: HttpServer | undefined
  let transport: Transport
  try {
    http = await listenIfAsked(options, sockets.http, log)
    transport = await listen(disk, options, sockets.libp2p, log)
  } catch (error) {
    await Promise.all([disk.close(), http?.close()])
    throw error
  }
  warnIfUnreachable(transport.address, options.listen ?? DEFAULT_ADDRESS, config, log)

  const openProbe = (): Promise<Transport> => createTransport({ secret: options.secret, log })
  const peer = new PeerProcess({ clock: systemClock, random: systemRandom, transport, log, disk, openProbe }, config)
  const ended = peer.ended.finally(() => http?.close())
  const stop = async (): Promise<void> => {
    await peer.stop()
    await ended
  }
  const cancel = options.signal && onAbort(options.signal, () => void stop())
  if (options.signal?.aborted) void stop()
  const components = await peer.ready.finally(cancel).catch(async (error: unknown) => {
    await ended
    throw error
  })
  http?.serve(components)
  return { id: transport.peer, address: `${transport.address}/p2p/${transport.peer}`, url: http?.url, ended, stop }
}

/** A peer that serves no HTTP never loads the packages for it. */
async function listenIfAsked(
  { http, announce, secret }: PeerOptions,
  connectionsMax: number,
  log: Log,
): Promise<HttpServer | undefined> {
  if (http === undefined) return undefined
  const { listenForHttp } = await import('../http/http-server.js')
  return listenForHttp({ http, announce, secret }, log, { ...HTTP_LIMITS, connectionsMax })
}

/** The identity lives with the data, so a peer that has lost its data is a new peer. */
async function listen(
  disk: Disk,
  { listen = DEFAULT_ADDRESS, announce, secret }: PeerOptions,
  socketsMax: number,
  log: Log,
): Promise<Transport> {
  let privateKey = disk.get(KEYS.privateKey)
  if (!privateKey) await disk.write(new Map([[KEYS.privateKey, (privateKey = await generatePrivateKey())]]))
  return createTransport({ privateKey, listen, announce, secret, socketsMax, log })
}

/** A cluster on one machine announces loopback addresses by design. */
function warnIfUnreachable(announced: string, listening: string, { seeds }: PeerConfig, log: Log): void {
  const oneMachine = [parseAddress(listening), ...seeds].every(({ address }) => isLoopback(address))
  const cause = whyUnreachable(announced)
  if (cause === undefined || (oneMachine && isLoopback(announced))) return
  log.warn({ address: announced, cause }, 'other machines cannot reach the announced address; set --announce')
}
