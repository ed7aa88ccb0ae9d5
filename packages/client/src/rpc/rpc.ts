import {
  CONNECTION_REFUSED,
  type Endpoint,
  errorOf,
  type RoutingHeader,
  ignoreExpected,
  LEVEL_1,
  messageOf,
  type Method,
  PING,
  type Ports,
  type Protocol,
  RangewaveError,
  type Reply,
  type Request,
  schema,
  type Tunables,
} from '@rangewave/protocol'
import { AddressBook } from './address-book.js'
import { isAboutEqual, RoundTrips } from './round-trips.js'
import { RpcChannel } from './rpc-channel.js'
import { timeoutsFor } from './timeouts.js'

/** A peer by its id, or a seed by the address that the user gave. */
export type RpcTarget = string | Endpoint

/** A run of dials to one address that have all failed. */
export interface DialFailure {
  address: string
  cause: string
  sinceMs: number
  lastMs: number
}

const SUSPECTS_MAX = 1024

/** Calls to peers, over one long-lived channel for each peer and protocol. Each is a single attempt. */
export class Rpc {
  readonly addressBook = new AddressBook()
  readonly roundTrips: RoundTrips
  /** The given tunables, with timeouts that follow the round trips. They are updated in place. */
  readonly tunables: Tunables
  /** Set by a peer, and sent with each of its requests. */
  generation: number | undefined
  /** As last heard. It says which requests every peer knows. */
  clusterLevel = LEVEL_1
  /** Called when nothing listens at a peer's address, so that its process is gone. A mere reset may be a NAT's. */
  onRefused: ((peer: string) => void) | undefined
  private readonly channels = new Map<string, RpcChannel>()
  /** Those that failed a call and have not been heard from since. */
  private readonly suspects = new Map<string, { protocol: Protocol; probedMs: number; dial?: DialFailure }>()
  private readonly closing = new AbortController()
  readonly closed: AbortSignal = this.closing.signal

  constructor(
    private readonly ports: Ports,
    given: Tunables,
  ) {
    this.tunables = { ...given }
    this.roundTrips = new RoundTrips(ports.clock, given, (farthestMs) => {
      Object.assign(this.tunables, timeoutsFor(given, farthestMs))
      ports.log.debug({ roundTripMs: Math.round(farthestMs) }, 'timeouts follow the farthest peer')
    })
  }

  async call<In, Out>(
    to: RpcTarget,
    method: Method<In, Out>,
    input: In,
    timeoutMs = this.tunables.callTimeoutMs,
    routing?: RoutingHeader,
  ): Promise<Out> {
    const request = { id: 0, method: method.name, body: method.input.encode(input), routing }
    return outputOf(method, await this.send(to, method.protocol, request, timeoutMs))
  }

  /** A call on the channel of urgent notices, which never waits behind rows. */
  async callUrgently<In, Out>(to: string, method: Method<In, Out>, input: In): Promise<Out> {
    const { callTimeoutMs } = this.tunables
    const request = { id: 0, method: method.name, body: method.input.encode(input), generation: this.generation }
    const channel = this.channelTo(to, method.protocol, true)
    if (!channel) throw this.noChannelTo(to)
    return outputOf(method, await channel.call(request, callTimeoutMs, callTimeoutMs, Infinity))
  }

  /**
   * With a short `dialTimeoutMs` the caller can turn to another peer, while the dial goes on. With `silenceMs` the call
   * also fails once the peer has answered nothing, not even a ping, for that long.
   */
  send(
    to: RpcTarget,
    protocol: Protocol,
    request: Request,
    timeoutMs: number,
    dialTimeoutMs = timeoutMs,
    silenceMs = Infinity,
  ): Promise<Reply> {
    const channel = this.channelTo(to, protocol)
    request.generation = this.generation
    return channel?.call(request, timeoutMs, dialTimeoutMs, silenceMs) ?? Promise.reject(this.noChannelTo(to))
  }

  /** Sends with no reply and no promise of delivery. What is `urgent` has a channel of its own, and may overtake. */
  notify<In>(to: string, method: Method<In, unknown>, input: In, routing?: RoutingHeader, urgent = false): void {
    if (!this.channels.has(channelKey(to, method.protocol, urgent)) && this.isSuspect(to)) return
    const request = { id: 0, method: method.name, body: method.input.encode(input), routing }
    this.channelTo(to, method.protocol, urgent)?.notify({ ...request, generation: this.generation })
  }

  /**
   * Whether a peer has failed a call and not been heard from since. Asking also pings it now and then, so that it is
   * cleared soon after it returns.
   */
  isSuspect(to: RpcTarget): boolean {
    const suspect = this.suspects.size > 0 ? this.suspects.get(nameOf(to)) : undefined
    if (!suspect) return false
    const nowMs = this.ports.clock.now()
    if (nowMs - suspect.probedMs >= this.tunables.tickMs * 2) {
      suspect.probedMs = nowMs
      const ping = { id: 0, method: PING.name, body: schema.NO_BYTES }
      void this.send(to, suspect.protocol, ping, this.tunables.callTimeoutMs).catch(ignoreExpected)
    }
    return true
  }

  /**
   * The peers from near to far, with those that are about equally near in their given order. Any that has not been measured
   * comes last, and is measured now.
   */
  nearestFirst(peers: readonly string[]): string[] {
    for (const peer of peers) {
      if (this.roundTrips.isDue(peer) && !this.isSuspect(peer)) this.channelTo(peer, 'data')?.measure()
    }
    const msTo = (peer: string): number => this.roundTrips.msTo(peer) ?? Number.MAX_VALUE
    const nearestMs = Math.min(...peers.map(msTo))
    const rankOf = (peer: string): number => (isAboutEqual(msTo(peer), nearestMs) ? nearestMs : msTo(peer))
    return peers.toSorted((a, b) => rankOf(a) - rankOf(b))
  }

  dialFailure(peer: string): DialFailure | undefined {
    return this.isSuspect(peer) ? this.suspects.get(peer)?.dial : undefined
  }

  /** Clears the suspicion of a peer that has just been heard from. */
  markReachable(peer: string): void {
    this.suspects.delete(peer)
  }

  /** Keeps the urgent channel to a peer open, though nothing is sent on it. Its breaking is the first sign of that peer's death. */
  watch(peer: string, protocol: Protocol): void {
    if (!this.isSuspect(peer)) this.channelTo(peer, protocol, true)?.keepOpen()
  }

  /** Has the next call to a seed dial it anew. */
  release(seed: Endpoint, protocol: Protocol): void {
    this.channels.get(channelKey(nameOf(seed), protocol, false))?.close('the exchange is over')
  }

  close(): void {
    this.closing.abort()
    for (const channel of this.channels.values()) channel.close('the connection is closed')
  }

  private noChannelTo(to: RpcTarget): RangewaveError {
    return this.closed.aborted
      ? new RangewaveError('CLOSED', 'the connection is closed')
      : new RangewaveError('UNAVAILABLE', `no address for ${nameOf(to)}`)
  }

  private channelTo(to: RpcTarget, protocol: Protocol, urgent = false): RpcChannel | undefined {
    const name = nameOf(to)
    const endpoint = typeof to === 'string' ? this.addressBook.get(to) : to
    const key = channelKey(name, protocol, urgent)
    const known = this.channels.get(key)
    if (known && (!endpoint || known.address === endpoint.address)) return known
    known?.close('the peer has moved')
    if (!endpoint || this.closed.aborted) return undefined

    const { transport, clock } = this.ports
    const dial = transport.dial(endpoint, protocol)
    dial.catch((error: unknown) => this.noteFailedDial(name, protocol, endpoint.address, messageOf(error)))
    const channel = new RpcChannel(endpoint.address, dial, clock, this.tunables, this.roundTrips, {
      heard: () => this.suspects.size > 0 && this.suspects.delete(name),
      failed: () => this.suspect(name, protocol),
      silent: (peer) => transport.hangUp(peer),
      closed: () => {
        this.channels.delete(key)
        // A peer dials again at once, to learn whether the other has died.
        if (urgent && this.onRefused) clock.soon(() => this.isSuspect(to))
      },
    })
    this.channels.set(key, channel)
    return channel
  }

  private noteFailedDial(name: string, protocol: Protocol, address: string, cause: string): void {
    // The peer may have moved while the dial was under way.
    if ((this.addressBook.get(name)?.address ?? address) !== address) return
    this.suspect(name, protocol)
    const suspect = this.suspects.get(name)
    const lastMs = this.ports.clock.now()
    const sinceMs = suspect?.dial?.address === address ? suspect.dial.sinceMs : lastMs
    if (suspect) suspect.dial = { address, cause, sinceMs, lastMs }
    if (cause.endsWith(CONNECTION_REFUSED)) this.onRefused?.(name)
  }

  private suspect(name: string, protocol: Protocol): void {
    if (this.suspects.size >= SUSPECTS_MAX) this.suspects.clear()
    if (!this.suspects.has(name)) this.suspects.set(name, { protocol, probedMs: -Infinity })
  }
}

function outputOf<Out>({ output }: Pick<Method<unknown, Out>, 'output'>, { failure, body }: Reply): Out {
  if (failure) throw errorOf(failure)
  return output.decode(body)
}

function channelKey(name: string, protocol: Protocol, urgent: boolean): string {
  return `${protocol}${urgent ? '!' : ''} ${name}`
}

function nameOf(to: RpcTarget): string {
  return typeof to === 'string' ? to : to.address
}
