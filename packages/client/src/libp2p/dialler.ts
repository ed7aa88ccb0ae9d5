import { once, setMaxListeners } from 'node:events'
import type { Connection } from '@libp2p/interface'
import {
  addressesOf,
  CONNECTION_REFUSED,
  hasCode,
  isRelayed,
  messageOf,
  RangewaveError,
  type Endpoint,
  type Protocol,
} from '@rangewave/protocol'
import type { Credential } from '../access/credential.js'
import { makeClaim } from '../access/handshake.js'
import { parseRoute, toHostPort, toMultiaddr, type Place, type Route } from './address.js'
import type { Circuits } from './circuits.js'
import type { Connections } from './connections.js'
import { type Host, protocolId, unavailable } from './host.js'
import { multiaddr } from './libraries.js'
import {
  CHANNELS_PER_CONNECTION,
  CHANNELS_PER_CONNECTION_MAX,
  DIAL_STAGGER_MS,
  DIAL_STEP_TIMEOUT_MS,
  DIAL_TIMEOUT_MS,
} from './limits.js'
import { resolve } from './resolve.js'
import { StreamChannel } from './stream-channel.js'

interface Dial {
  peer: string | undefined
  protocol: Protocol
  /** Aborts at the deadline, and when the dial has ended. */
  signal: AbortSignal
  /** Starts the time for the next step. */
  progress: () => void
}

export interface Opened {
  channel: StreamChannel
  connection: Connection
}

type Attempt = () => Promise<Opened>

const NO_ANSWER = `no answer within ${DIAL_STEP_TIMEOUT_MS / 1000} s`

/** Text that occurs in libp2p's dial errors, and what to tell the user for each. */
const CAUSES = {
  ECONNREFUSED: CONNECTION_REFUSED,
  EHOSTUNREACH: 'no route to the host',
  ENETUNREACH: 'no route to the network',
  'dial self': 'that is this very peer',
  aborted: NO_ANSWER,
  EncryptionFailedError: 'what answers there broke off the handshake, and may not be a Rangewave peer',
}

/**
 * Opens channels over outbound connections. Each libp2p dial gets one IP address and no peer id, so stale addresses
 * in libp2p's peer store cannot redirect or delay it.
 */
export class Dialler {
  /** The newest connection by each path. One is removed when it closes, or fails to open a channel. */
  private readonly pool = new Map<string, { connection: Connection; route: string }>()
  /** Settles when the connection being made by a path is in the pool, or has failed. */
  private readonly connecting = new Map<string, Promise<unknown>>()
  private readonly dials = new Set<AbortController>()
  /** The dials so far by each protocol, to each name that stands for several peers. */
  private readonly turns = new Map<string, number>()
  private stopped = false

  constructor(
    private readonly host: Host,
    private readonly connections: Connections,
    private readonly credential: Credential | undefined,
    private readonly circuits: Circuits,
    /** The connection that a relayed peer keeps to this end, if this is one of its relays. */
    private readonly reservedBy: (peer: string) => Connection | undefined,
  ) {}

  async open(to: Endpoint, protocol: Protocol): Promise<Opened> {
    const control = new AbortController()
    const { signal } = control
    setMaxListeners(0, signal)
    const giveUp = (): void => control.abort(unavailable(NO_ANSWER))
    const [step, whole] = [setTimeout(giveUp, DIAL_STEP_TIMEOUT_MS), setTimeout(giveUp, DIAL_TIMEOUT_MS)]
    const progress = (): void => void (signal.aborted || step.refresh())
    this.dials.add(control)
    let name = isRelayed(to) ? 'a relayed peer' : 'a peer'
    try {
      const routes = addressesOf(to).map(parseRoute)
      const [first] = routes
      if (first) name = first.relayed ? `a peer through the relay ${toHostPort(first.place)}` : toHostPort(first.place)
      if (this.stopped) throw unavailable('this end is closed')
      const dial = { peer: to.peer ?? (first?.relayed ?? first?.place)?.peer, protocol, signal, progress }
      const aborted = once(signal, 'abort').then(() => Promise.reject(signal.reason as Error))
      return await Promise.race([aborted, firstToOpen(this.attemptsAt(to, routes, dial), signal)])
    } catch (error) {
      if (!hasCode(error, 'UNAUTHORIZED')) throw unavailable(`cannot reach ${name}: ${describe(error, protocol)}`)
      throw new RangewaveError('UNAUTHORIZED', `no access to ${name}: ${error.message}`)
    } finally {
      for (const timer of [step, whole]) clearTimeout(timer)
      this.dials.delete(control)
      control.abort()
    }
  }

  stop(): void {
    this.stopped = true
    for (const control of this.dials) control.abort(unavailable('this end is closed'))
  }

  /** The routes that are connected already come first. */
  private *attemptsAt(to: Endpoint, routes: Route[], dial: Dial): Generator<Attempt> {
    const reserved = isRelayed(to) && dial.peer !== undefined && this.reservedBy(dial.peer)
    if (reserved) yield () => this.openOn(reserved, dial)
    const own = this.host.node.peerId.toString()
    const others = routes.filter(({ place, relayed }) => !relayed || place.peer !== own)
    if (!reserved && others.length === 0) throw unavailable('it has no relay that is known here')
    const pooled = new Set(others.length > 1 ? [...this.pool.values()].map(({ route }) => route) : [])
    const isPooled = (route: Route): number => Number(pooled.has(keyOf(route, dial)))
    for (const route of others.sort((a, b) => isPooled(b) - isPooled(a))) {
      yield () => (route.relayed ? this.tryRelay(route, dial) : this.tryPlace(route.place, dial))
    }
  }

  private async tryPlace(place: Place, dial: Dial): Promise<Opened> {
    const ips = await resolve(place)
    if (ips.length === 0) throw unavailable('the name does not resolve')
    const route = keyOf({ place }, dial)
    const first = ips.length > 1 && dial.peer === undefined ? this.nextTurn(route, dial) % ips.length : 0
    const attempts = [...ips.slice(first), ...ips.slice(0, first)].map((ip) => {
      // A proxy may serve several peers at one IP address, each under a name of its own.
      const path = place.webSocket ? `${route} ${ip.host}` : toMultiaddr(ip)
      return () => this.tryPath(path, route, dial, () => this.connect(place, ip, dial))
    })
    return firstToOpen(attempts, dial.signal)
  }

  private nextTurn(route: string, { protocol }: Dial): number {
    const key = `${protocol} ${route}`
    const turn = this.turns.get(key) ?? 0
    this.turns.set(key, turn + 1)
    return turn
  }

  private async connect(place: Place, ip: Place, { signal, progress }: Dial): Promise<Connection> {
    if (!place.webSocket) {
      return this.host.node.dial(multiaddr(toMultiaddr(ip)), { force: true, signal, onProgress: progress })
    }
    const { dialWebSocket } = await import('./web-sockets.js')
    return dialWebSocket(this.host, place, ip, { signal, onProgress: progress })
  }

  private tryRelay(route: Route, dial: Dial): Promise<Opened> {
    const key = keyOf(route, dial)
    return this.tryPath(key, key, dial, () => this.connectThrough(route.place, dial))
  }

  /** A relay carries a circuit only while its dialler has a channel there, so each circuit keeps one open. */
  private async connectThrough(relay: Place, dial: Dial): Promise<Connection> {
    if (dial.peer === undefined) throw unavailable("the relayed peer's id is not known")
    const { connection, channel } = await this.tryPlace(relay, { ...dial, peer: relay.peer, protocol: 'data' }).catch(
      (error: unknown) => {
        if (hasCode(error, 'UNAUTHORIZED')) throw error
        // The brackets keep the relay's refusal from reading as the peer's own.
        throw unavailable(`the relay does not answer (${describe(error, 'data')})`)
      },
    )
    try {
      const circuit = await this.circuits.dial(connection, dial.peer, dial.signal, dial.progress)
      channel.listen({ frame: () => undefined, closed: () => this.connections.abort(circuit, 'the relay was lost') })
      circuit.addEventListener('close', () => channel.close('the circuit has ended'))
      return circuit
    } catch (error) {
      channel.close('no circuit was made')
      throw error
    }
  }

  private async tryPath(path: string, route: string, dial: Dial, connect: () => Promise<Connection>): Promise<Opened> {
    while (this.connecting.has(path)) await this.connecting.get(path)
    dial.signal.throwIfAborted()
    const pooled = this.pool.get(path)?.connection
    if (pooled && isConnectedTo(pooled, dial.peer) && pooled.streams.length < CHANNELS_PER_CONNECTION) {
      try {
        return await this.openOn(pooled, dial)
      } catch (error) {
        if (hasCode(error, 'UNAUTHORIZED')) throw error
        // The pooled connection may be dead, as after a restart of the other end. Retry on a new one.
        this.removeFromPool(path, pooled)
        return this.tryPath(path, route, dial, connect)
      }
    }
    const attempt = connect().then((connection) => this.addToPool(path, route, connection, dial))
    const settled = (): boolean => this.connecting.delete(path)
    this.connecting.set(path, attempt.then(settled, settled))
    return this.openOn(await attempt, dial)
  }

  private addToPool(path: string, route: string, connection: Connection, { peer, progress }: Dial): Connection {
    if (!isConnectedTo(connection, peer)) {
      connection.abort(new Error('not the peer wanted'))
      throw unavailable(`another peer answers there (${connection.remotePeer.toString()})`)
    }
    progress()
    this.pool.set(path, { connection, route })
    connection.addEventListener('close', () => this.removeFromPool(path, connection))
    return connection
  }

  private removeFromPool(path: string, connection: Connection): void {
    if (this.pool.get(path)?.connection === connection) this.pool.delete(path)
  }

  private async openOn(connection: Connection, { protocol, signal, progress }: Dial): Promise<Opened> {
    const maxOutboundStreams = CHANNELS_PER_CONNECTION_MAX
    const stream = await connection.newStream(protocolId(protocol), { signal, maxOutboundStreams })
    const channel = new StreamChannel(stream, connection.remotePeer.toString(), protocol)
    const abortChannel = (): void => channel.abort(NO_ANSWER)
    signal.addEventListener('abort', abortChannel)
    try {
      signal.throwIfAborted()
      progress()
      const parties = { dialler: this.host.node.peerId.toString(), acceptor: channel.peer, protocol }
      const claim = makeClaim(this.credential, parties, await channel.read())
      // Lift the frame limits now, as the acceptor's first frames may share a packet with its handshake reply.
      // They stay buffered, and are delivered only if that reply verifies.
      channel.admit('peer')
      channel.send(claim.frame)
      claim.check(await channel.read())
      progress()
    } catch (error) {
      channel.abort(messageOf(error))
      throw error
    } finally {
      signal.removeEventListener('abort', abortChannel)
    }
    this.connections.add(connection, channel)
    return { channel, connection }
  }
}

/** Starts each attempt once the previous one has failed or is slow, and returns the first channel to open. */
async function firstToOpen(attempts: Iterable<Attempt>, signal: AbortSignal): Promise<Opened> {
  const started: Promise<Opened>[] = []
  let winner: Opened | undefined
  for (const start of attempts) {
    if (winner || signal.aborted) break
    const attempt = start().then((opened) => {
      if (winner || signal.aborted) opened.channel.close('the dial has ended')
      return (winner ??= opened)
    })
    started.push(attempt)
    await settledOrStaggerElapsed(attempt)
  }
  return Promise.any(started).catch((failure: AggregateError) => {
    const errors = failure.errors as Error[]
    throw errors.find((error) => hasCode(error, 'UNAUTHORIZED')) ?? errors[0] ?? failure
  })
}

function keyOf({ place, relayed }: Route, { peer }: Dial): string {
  return relayed ? `${toMultiaddr(place)} to ${peer}` : toMultiaddr(place)
}

function isConnectedTo(connection: Connection, peer: string | undefined): boolean {
  return peer === undefined || connection.remotePeer.toString() === peer
}

function settledOrStaggerElapsed(attempt: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, DIAL_STAGGER_MS)
    const settled = (): void => {
      clearTimeout(timer)
      resolve()
    }
    attempt.then(settled, settled)
  })
}

function describe(error: unknown, protocol: Protocol): string {
  if (error instanceof RangewaveError) return error.message
  const text = String(error)
  if (text.includes('UnsupportedProtocolError')) {
    return `it does not speak ${protocolId(protocol)}: run the same version of Rangewave at both ends`
  }
  return (
    Object.entries(CAUSES).find(([pattern]) => text.includes(pattern))?.[1] ?? messageOf(error).replace(/[^ -~]+/g, ' ')
  )
}
