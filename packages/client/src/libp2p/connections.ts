import type { Connection, MultiaddrConnection, StreamMessageEvent } from '@libp2p/interface'
import { HANDSHAKE_TIMEOUT_MS, IDLE_TIMEOUT_MS, type InboundLimits, UNAUTHENTICATED_BYTES_MAX } from './limits.js'
import type { StreamChannel } from './stream-channel.js'

interface ConnectionState {
  peer: string
  channels: Set<StreamChannel>
  /** The handshake or idle timer. It runs only while the connection has no channel. */
  expiry?: NodeJS.Timeout
}

/** Tracks the channels of every open connection, and closes connections that stay unauthenticated or idle. */
export class Connections {
  /** Peers whose connections never expire as idle, and are admitted beyond `admittedMax`. */
  kept: ReadonlySet<string> = new Set()

  private readonly states = new Map<Connection, ConnectionState>()
  /** Inbound connections on which no channel has passed the access handshake yet, oldest first. */
  private readonly unauthenticated = new Set<Connection>()
  /** Inbound connections on which a channel has passed it. */
  private readonly admitted = new Set<Connection>()

  /** Authenticated sockets, keyed by `timeline`: the only public object that a socket shares with its connection. */
  private readonly authenticatedSockets = new WeakSet<Connection['timeline']>()

  constructor(readonly limits: InboundLimits) {}

  /** Aborts an inbound socket that sends over `UNAUTHENTICATED_BYTES_MAX` before it has authenticated. */
  limitUnauthenticatedBytes(socket: MultiaddrConnection): void {
    let leftBytes = UNAUTHENTICATED_BYTES_MAX
    const count = ({ data }: StreamMessageEvent): void => {
      leftBytes -= data.byteLength
      if (this.authenticatedSockets.has(socket.timeline)) socket.removeEventListener('message', count)
      else if (leftBytes < 0) socket.abort(new Error('too much came before a proof'))
    }
    socket.addEventListener('message', count)
  }

  opened(connection: Connection): void {
    if (connection.status !== 'open') return
    const state: ConnectionState = { peer: connection.remotePeer.toString(), channels: new Set() }
    this.states.set(connection, state)
    if (connection.direction === 'outbound') return this.expireIdle(connection, state)
    this.unauthenticated.add(connection)
    state.expiry = setTimeout(() => this.abort(connection, 'no proof came in time'), HANDSHAKE_TIMEOUT_MS)
    // Evict the oldest. If the newest were refused instead, a few silent connections would lock everyone out.
    const [oldest] = this.unauthenticated
    if (oldest && this.unauthenticated.size > this.limits.unauthenticatedMax)
      this.abort(oldest, 'too many connections owe a proof')
  }

  closed(connection: Connection): void {
    clearTimeout(this.states.get(connection)?.expiry)
    this.states.delete(connection)
    this.unauthenticated.delete(connection)
    this.admitted.delete(connection)
  }

  hasRoomFor(connection: Connection): boolean {
    if (this.admitted.size < this.limits.admittedMax || this.admitted.has(connection)) return true
    return this.kept.has(connection.remotePeer.toString())
  }

  /** Registers a channel that has passed its handshake, which also authenticates its connection. */
  add(connection: Connection, channel: StreamChannel): void {
    const state = this.states.get(connection)
    if (!state) return channel.abort('the connection closed')
    if (this.unauthenticated.delete(connection)) this.admitted.add(connection)
    this.authenticatedSockets.add(connection.timeline)
    clearTimeout(state.expiry)
    state.channels.add(channel)
    void channel.finished.then(() => {
      state.channels.delete(channel)
      if (state.channels.size === 0 && this.states.has(connection)) this.expireIdle(connection, state)
    })
  }

  newestChannelOn(connection: Connection): StreamChannel | undefined {
    return [...(this.states.get(connection)?.channels ?? [])].at(-1)
  }

  hangUp(peer: string): void {
    for (const [connection, state] of this.states)
      if (state.peer === peer) this.abort(connection, 'hung up on a silent peer')
  }

  /** Lets every channel send what it has queued, for a bounded time. */
  async closeChannels(reason: string): Promise<void> {
    const channels = [...this.states.values()].flatMap((state) => [...state.channels])
    for (const channel of channels) channel.close(reason)
    await Promise.all(channels.map((channel) => channel.finished))
  }

  abort(connection: Connection, reason: string): void {
    for (const channel of this.states.get(connection)?.channels ?? []) channel.abort(reason)
    this.closed(connection)
    connection.abort(new Error(reason))
  }

  abortAll(reason: string): void {
    for (const connection of this.states.keys()) this.abort(connection, reason)
  }

  private expireIdle(connection: Connection, state: ConnectionState): void {
    const expire = (): void => {
      if (this.kept.has(state.peer)) this.expireIdle(connection, state)
      else this.abort(connection, 'the connection was idle')
    }
    state.expiry = setTimeout(expire, connection.direction === 'outbound' ? IDLE_TIMEOUT_MS : 2 * IDLE_TIMEOUT_MS)
    // The connection's socket decides whether the process stays alive.
    state.expiry.unref()
  }
}
