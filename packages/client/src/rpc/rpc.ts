import {
  type Endpoint,
  errorOf,
  type Heading,
  ignoreExpected,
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
import { Directory } from './directory.js'
import { Line } from './line.js'

/** A peer by its id, or a seed by the address that the user gave. */
export type Callee = string | Endpoint

const SUSPECTS_MAX = 1024

/** Calls to peers, over one long-lived channel for each peer and protocol. Each is a single attempt. */
export class Rpc {
  readonly directory = new Directory()
  private readonly lines = new Map<string, Line>()
  /** Those that failed a call and have not been heard from since. */
  private readonly suspects = new Map<string, { protocol: Protocol; probedMs: number }>()
  private readonly closing = new AbortController()
  readonly closed: AbortSignal = this.closing.signal

  constructor(
    private readonly ports: Ports,
    private readonly tunables: Tunables,
  ) {}

  async call<In, Out>(
    to: Callee,
    method: Method<In, Out>,
    input: In,
    timeoutMs = this.tunables.callTimeoutMs,
    heading?: Heading,
  ): Promise<Out> {
    const request = { id: 0, method: method.name, body: method.input.encode(input), heading }
    const reply = await this.send(to, method.protocol, request, timeoutMs)
    if (reply.failure) throw errorOf(reply.failure)
    return method.output.decode(reply.body)
  }

  /** With a short `dialTimeoutMs` the caller can turn to another peer, while the dial goes on. */
  send(to: Callee, protocol: Protocol, request: Request, timeoutMs: number, dialTimeoutMs = timeoutMs): Promise<Reply> {
    const line = this.lineTo(to, protocol)
    if (line) return line.call(request, timeoutMs, dialTimeoutMs)
    const closed = new RangewaveError('CLOSED', 'the connection is closed')
    return Promise.reject(
      this.closed.aborted ? closed : new RangewaveError('UNAVAILABLE', `no address for ${nameOf(to)}`),
    )
  }

  /** Sends with no reply and no promise of delivery. */
  notify<In>(to: string, method: Method<In, unknown>, input: In, heading?: Heading): void {
    if (!this.lines.has(`${method.protocol} ${to}`) && this.isSuspect(to)) return
    this.lineTo(to, method.protocol)?.notify({ id: 0, method: method.name, body: method.input.encode(input), heading })
  }

  /** Asking about a suspect has it probed now and then, so that it is cleared soon after it returns. */
  isSuspect(to: Callee): boolean {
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

  /** A peer that has just been heard from deserves a fresh try. */
  acquit(peer: string): void {
    this.suspects.delete(peer)
  }

  close(): void {
    this.closing.abort()
    for (const line of this.lines.values()) line.close('the connection is closed')
  }

  private lineTo(to: Callee, protocol: Protocol): Line | undefined {
    const name = nameOf(to)
    const endpoint = typeof to === 'string' ? this.directory.get(to) : to
    const key = `${protocol} ${name}`
    const known = this.lines.get(key)
    if (known && (!endpoint || known.address === endpoint.address)) return known
    known?.close('the peer has moved')
    if (!endpoint || this.closed.aborted) return undefined

    const { transport, clock } = this.ports
    const line = new Line(endpoint.address, transport.dial(endpoint, protocol), clock, this.tunables, {
      heard: () => this.suspects.size > 0 && this.suspects.delete(name),
      failed: () => this.suspect(name, protocol),
      silent: (peer) => transport.hangUp(peer),
      closed: () => this.lines.delete(key),
    })
    this.lines.set(key, line)
    return line
  }

  private suspect(name: string, protocol: Protocol): void {
    if (this.suspects.size >= SUSPECTS_MAX) this.suspects.clear()
    if (!this.suspects.has(name)) this.suspects.set(name, { protocol, probedMs: -Infinity })
  }
}

function nameOf(to: Callee): string {
  return typeof to === 'string' ? to : to.address
}
