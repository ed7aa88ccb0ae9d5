import { once, setMaxListeners } from 'node:events'
import type { Connection, Libp2p } from '@libp2p/interface'
import {
  CONNECTION_REFUSED,
  hasCode,
  messageOf,
  RangewaveError,
  type Channel,
  type Endpoint,
  type Protocol,
} from '@rangewave/protocol'
import type { Credential } from '../access/credential.js'
import { makeClaim } from '../access/handshake.js'
import { parsePlace, toHostPort, toMultiaddr, type Place } from './address.js'
import type { Connections } from './connections.js'
import { protocolId } from './host.js'
import { multiaddr } from './libraries.js'
import { CHANNELS_PER_CONNECTION, CHANNELS_PER_CONNECTION_MAX, DIAL_STAGGER_MS, DIAL_TIMEOUT_MS } from './limits.js'
import { resolve } from './resolve.js'
import { StreamChannel } from './stream-channel.js'

interface Dial {
  peer: string | undefined
  protocol: Protocol
  /** Aborts at the deadline, and when the dial has ended. */
  signal: AbortSignal
}

const NO_ANSWER = `no answer within ${DIAL_TIMEOUT_MS / 1000} s`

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
  /** The newest connection to each IP address. One is removed when it closes, or fails to open a channel. */
  private readonly pool = new Map<string, Connection>()
  /** Settles when the connection being made to an IP address is in the pool, or has failed. */
  private readonly connecting = new Map<string, Promise<unknown>>()
  private readonly dials = new Set<AbortController>()
  private stopped = false

  constructor(
    private readonly host: Libp2p,
    private readonly connections: Connections,
    private readonly credential: Credential | undefined,
  ) {}

  async dial(to: Endpoint, protocol: Protocol): Promise<Channel> {
    const control = new AbortController()
    const { signal } = control
    setMaxListeners(0, signal)
    const timer = setTimeout(() => control.abort(unavailable(NO_ANSWER)), DIAL_TIMEOUT_MS)
    this.dials.add(control)
    let name = 'a peer'
    try {
      const place = parsePlace(to.address)
      name = toHostPort(place)
      if (this.stopped) throw unavailable('this end is closed')
      const aborted = once(signal, 'abort').then(() => Promise.reject(signal.reason as Error))
      return await Promise.race([aborted, this.tryEach(place, { peer: to.peer ?? place.peer, protocol, signal })])
    } catch (error) {
      if (!hasCode(error, 'UNAUTHORIZED')) throw unavailable(`cannot reach ${name}: ${describe(error, protocol)}`)
      throw new RangewaveError('UNAUTHORIZED', `no access to ${name}: ${error.message}`)
    } finally {
      clearTimeout(timer)
      this.dials.delete(control)
      control.abort()
    }
  }

  stop(): void {
    this.stopped = true
    for (const control of this.dials) control.abort(unavailable('this end is closed'))
  }

  /** Tries each resolved address once the previous one has failed or is slow, and returns the first channel to open. */
  private async tryEach(place: Place, dial: Dial): Promise<Channel> {
    const attempts: Promise<Channel>[] = []
    let winner: Channel | undefined
    for (const address of await resolve(place)) {
      if (winner || dial.signal.aborted) break
      const attempt = this.tryAddress(toMultiaddr(address), dial).then((channel) => {
        if (winner || dial.signal.aborted) channel.close('the dial has ended')
        return (winner ??= channel)
      })
      attempts.push(attempt)
      await settledOrStaggerElapsed(attempt)
    }
    if (attempts.length === 0) throw unavailable('the name does not resolve')
    return Promise.any(attempts).catch((failure: AggregateError) => {
      const errors = failure.errors as Error[]
      throw errors.find((error) => hasCode(error, 'UNAUTHORIZED')) ?? errors[0] ?? failure
    })
  }

  private async tryAddress(address: string, dial: Dial): Promise<Channel> {
    while (this.connecting.has(address)) await this.connecting.get(address)
    dial.signal.throwIfAborted()
    const pooled = this.pool.get(address)
    if (pooled && isConnectedTo(pooled, dial.peer) && pooled.streams.length < CHANNELS_PER_CONNECTION) {
      try {
        return await this.open(pooled, dial)
      } catch (error) {
        if (hasCode(error, 'UNAUTHORIZED')) throw error
        // The pooled connection may be dead, as after a restart of the other end. Retry on a new one.
        this.removeFromPool(address, pooled)
        return this.tryAddress(address, dial)
      }
    }
    const attempt = this.connect(address, dial)
    const settled = (): boolean => this.connecting.delete(address)
    this.connecting.set(address, attempt.then(settled, settled))
    return this.open(await attempt, dial)
  }

  private async connect(address: string, { peer, signal }: Dial): Promise<Connection> {
    const connection = await this.host.dial(multiaddr(address), { force: true, signal })
    if (!isConnectedTo(connection, peer)) {
      connection.abort(new Error('not the peer wanted'))
      throw unavailable(`another peer answers there (${connection.remotePeer.toString()})`)
    }
    this.pool.set(address, connection)
    connection.addEventListener('close', () => this.removeFromPool(address, connection))
    return connection
  }

  private removeFromPool(address: string, connection: Connection): void {
    if (this.pool.get(address) === connection) this.pool.delete(address)
  }

  private async open(connection: Connection, { protocol, signal }: Dial): Promise<Channel> {
    const maxOutboundStreams = CHANNELS_PER_CONNECTION_MAX
    const stream = await connection.newStream(protocolId(protocol), { signal, maxOutboundStreams })
    const channel = new StreamChannel(stream, connection.remotePeer.toString(), protocol)
    const abortChannel = (): void => channel.abort(NO_ANSWER)
    signal.addEventListener('abort', abortChannel)
    try {
      signal.throwIfAborted()
      const parties = { dialler: this.host.peerId.toString(), acceptor: channel.peer, protocol }
      const claim = makeClaim(this.credential, parties, await channel.read())
      // Lift the frame limits now, as the acceptor's first frames may share a packet with its handshake reply.
      // They stay buffered, and are delivered only if that reply verifies.
      channel.admit('peer')
      channel.send(claim.frame)
      claim.check(await channel.read())
    } catch (error) {
      channel.abort(messageOf(error))
      throw error
    } finally {
      signal.removeEventListener('abort', abortChannel)
    }
    this.connections.add(connection, channel)
    return channel
  }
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

function unavailable(message: string): RangewaveError {
  return new RangewaveError('UNAVAILABLE', message)
}
