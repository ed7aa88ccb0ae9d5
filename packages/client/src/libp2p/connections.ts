import type { Connection, MultiaddrConnection, StreamMessageEvent } from '@libp2p/interface'
import { CONNECTIONS_MAX, HANDSHAKE_TIMEOUT_MS, IDLE_TIMEOUT_MS, STRANGER_BYTES_MAX, STRANGERS_MAX } from './limits.js'
import type { StreamChannel } from './stream-channel.js'

interface Use {
  peer: string
  channels: Set<StreamChannel>
  /** Runs only while there is no channel. */
  expiry?: NodeJS.Timeout
}

/** Knows the channels of every open connection, and ends the connections that have none for too long. */
export class Connections {
  kept: ReadonlySet<string> = new Set()

  private readonly uses = new Map<Connection, Use>()
  /** Inbound connections that have proved nothing yet, oldest first. */
  private readonly strangers = new Set<Connection>()
  private readonly admitted = new Set<Connection>()

  /** Sockets that have sent a proof. A socket and its connection share their timeline, and nothing else public. */
  private readonly proven = new WeakSet<Connection['timeline']>()

  /** Ends an inbound socket that sends more than handshakes need before it has passed one. */
  ration(socket: MultiaddrConnection): void {
    let leftBytes = STRANGER_BYTES_MAX
    const count = ({ data }: StreamMessageEvent): void => {
      leftBytes -= data.byteLength
      if (this.proven.has(socket.timeline)) socket.removeEventListener('message', count)
      else if (leftBytes < 0) socket.abort(new Error('too much came before a proof'))
    }
    socket.addEventListener('message', count)
  }

  opened(connection: Connection): void {
    if (connection.status !== 'open') return
    const use: Use = { peer: connection.remotePeer.toString(), channels: new Set() }
    this.uses.set(connection, use)
    if (connection.direction === 'outbound') return this.expireIdle(connection, use)
    this.strangers.add(connection)
    use.expiry = setTimeout(() => this.abort(connection, 'no proof came in time'), HANDSHAKE_TIMEOUT_MS)
    // The oldest goes, not the newest: otherwise a few silent connections would lock everyone out.
    const [oldest] = this.strangers
    if (oldest && this.strangers.size > STRANGERS_MAX) this.abort(oldest, 'too many connections owe a proof')
  }

  closed(connection: Connection): void {
    clearTimeout(this.uses.get(connection)?.expiry)
    this.uses.delete(connection)
    this.strangers.delete(connection)
    this.admitted.delete(connection)
  }

  hasRoomFor(connection: Connection): boolean {
    if (this.admitted.size < CONNECTIONS_MAX || this.admitted.has(connection)) return true
    return this.kept.has(connection.remotePeer.toString())
  }

  /** Takes in a channel that has passed its handshake. */
  add(connection: Connection, channel: StreamChannel): void {
    const use = this.uses.get(connection)
    if (!use) return channel.abort('the connection closed')
    if (this.strangers.delete(connection)) this.admitted.add(connection)
    this.proven.add(connection.timeline)
    clearTimeout(use.expiry)
    use.channels.add(channel)
    void channel.finished.then(() => {
      use.channels.delete(channel)
      if (use.channels.size === 0 && this.uses.has(connection)) this.expireIdle(connection, use)
    })
  }

  hangUp(peer: string): void {
    for (const [connection, use] of this.uses) if (use.peer === peer) this.abort(connection, 'hung up on a silent peer')
  }

  /** Lets every channel send what it has queued, for a bounded time. */
  async closeChannels(reason: string): Promise<void> {
    const channels = [...this.uses.values()].flatMap((use) => [...use.channels])
    for (const channel of channels) channel.close(reason)
    await Promise.all(channels.map((channel) => channel.finished))
  }

  abortAll(reason: string): void {
    for (const connection of this.uses.keys()) this.abort(connection, reason)
  }

  private expireIdle(connection: Connection, use: Use): void {
    const expire = (): void => {
      if (this.kept.has(use.peer)) this.expireIdle(connection, use)
      else this.abort(connection, 'the connection was idle')
    }
    use.expiry = setTimeout(expire, connection.direction === 'outbound' ? IDLE_TIMEOUT_MS : 2 * IDLE_TIMEOUT_MS)
  }

  private abort(connection: Connection, reason: string): void {
    for (const channel of this.uses.get(connection)?.channels ?? []) channel.abort(reason)
    this.closed(connection)
    connection.abort(new Error(reason))
  }
}
