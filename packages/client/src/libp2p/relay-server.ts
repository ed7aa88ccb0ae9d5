/*
 * Every peer that listens is a circuit relay for its cluster.
 *
 * Invariant: a circuit runs only while its dialler has an admitted channel on the same connection, and only a holder of
 * the secret gets a reservation. So libp2p's limits on time and bytes, which are meant for strangers, are lifted.
 *
 * libp2p's relay knows peers, where this must know connections: after a NAT has forgotten its mappings, the first
 * connection to a peer is a dead one. So each request gets a relay of its own, which is shown only the right ones.
 */
import type { CircuitRelayServerComponents, RelayReservation } from '@libp2p/circuit-relay-v2'
import type { Connection, PeerId, Stream } from '@libp2p/interface'
import type { Connections } from './connections.js'
import type { Host } from './host.js'
import { importRelay } from './libraries.js'
import {
  CHANNELS_PER_CONNECTION_MAX,
  CIRCUIT_BACKLOG_BYTES_MAX,
  CLIENT_CIRCUITS_MAX,
  HANDSHAKE_TIMEOUT_MS,
} from './limits.js'
import { holdBackCredit } from './yamux-shortcut.js'

/** It is spelt out, so that a peer which relays for nobody never loads the library. */
export const HOP_PROTOCOL = '/libp2p/circuit/relay/0.2.0/hop'

/** The longest that a timer can run. A reservation ends with its connection. */
const RESERVATION_TTL_MS = 2 ** 31 - 1

interface HopHandler {
  onHop(stream: Stream, connection: Connection): Promise<void>
}

interface Holder {
  connection: Connection
  reservation: RelayReservation
  clientCircuits: number
}

export class RelayServer {
  private readonly holders = new Map<string, Holder>()

  constructor(
    private readonly host: Host,
    private readonly connections: Connections,
  ) {}

  register(): Promise<void> {
    const limits = { maxInboundStreams: CHANNELS_PER_CONNECTION_MAX }
    return this.host.node.handle(HOP_PROTOCOL, (stream, connection) => this.serve(stream, connection), limits)
  }

  /** The connection on which a relayed peer holds its reservation here. This peer opens its own channels on it too. */
  connectionTo(peer: string): Connection | undefined {
    return this.holders.get(peer)?.connection
  }

  private async serve(stream: Stream, connection: Connection): Promise<void> {
    const role = this.connections.newestChannelOn(connection)?.role
    if (role === undefined) return stream.abort(new Error('a relay serves only those that it has admitted'))
    this.abortWhenUnadmitted(stream, connection)

    const onward = (target: PeerId): Pick<Connection, 'newStream'>[] => {
      const holder = this.holders.get(target.toString())
      const isClient = role !== 'peer'
      if (!holder || (isClient && holder.clientCircuits >= CLIENT_CIRCUITS_MAX) || stream.status !== 'open') return []
      if (isClient) {
        holder.clientCircuits++
        stream.addEventListener('close', () => holder.clientCircuits--, { once: true })
      }
      return [{ newStream: async (...request) => tie(stream, await holder.connection.newStream(...request)) }]
    }
    const { logger, peerId, privateKey } = this.host.parts
    const parts = {
      logger,
      peerId,
      privateKey,
      peerStore: { merge: () => undefined },
      addressManager: { getAddresses: () => [] },
      connectionManager: { getConnections: onward },
      connectionGater: { denyInboundRelayReservation: () => role !== 'peer' },
    }
    const { circuitRelayServer } = await importRelay()
    const relay = circuitRelayServer({
      hopTimeout: HANDSHAKE_TIMEOUT_MS,
      reservations: { applyDefaultLimit: false, maxReservations: Infinity, reservationTtl: RESERVATION_TTL_MS },
    })(parts as unknown as CircuitRelayServerComponents)
    for (const holder of this.holders.values()) relay.reservations.set(holder.connection.remotePeer, holder.reservation)
    relay.reservations.delete(connection.remotePeer)

    await (relay as unknown as HopHandler).onHop(stream, connection)
    const reservation = relay.reservations.get(connection.remotePeer)
    if (reservation) this.hold({ connection, reservation, clientCircuits: 0 })
  }

  private hold(holder: Holder): void {
    const { connection, reservation } = holder
    const peer = connection.remotePeer.toString()
    const release = (): void => {
      reservation.signal.clear()
      if (this.holders.get(peer) === holder) this.holders.delete(peer)
    }
    if (connection.status !== 'open') return release()
    const former = this.holders.get(peer)
    this.holders.set(peer, holder)
    connection.addEventListener('close', release)
    // Its circuits end with it, so their diallers need not wait to find them silent.
    if (former && former.connection !== connection)
      this.connections.abort(former.connection, 'the peer has reconnected')
    former?.reservation.signal.clear()
  }

  private abortWhenUnadmitted(stream: Stream, connection: Connection): void {
    if (stream.status !== 'open') return
    const channel = this.connections.newestChannelOn(connection)
    if (channel) void channel.finished.then(() => this.abortWhenUnadmitted(stream, connection))
    else stream.abort(new Error('the dialler is no longer admitted'))
  }
}

/** Makes the two halves of a circuit end together, and bounds what libp2p queues between them. Gives `far`. */
function tie(near: Stream, far: Stream): Stream {
  for (const [from, to] of [
    [near, far],
    [far, near],
  ] as const) {
    holdBackCredit(from)
    let queuedBytes = 0
    const send = to.send.bind(to)
    to.send = (data) => {
      queuedBytes -= data.byteLength
      return send(data)
    }
    // A listener for `message` would take the bytes that arrive before libp2p listens.
    const dispatch = from.dispatchEvent.bind(from)
    from.dispatchEvent = (event: Event & { data?: { byteLength: number } }) => {
      queuedBytes += event.data?.byteLength ?? 0
      if (event.data && queuedBytes > CIRCUIT_BACKLOG_BYTES_MAX) from.abort(new Error('the circuit is not being read'))
      return dispatch(event)
    }
    from.addEventListener('close', ({ error }) => error && to.abort(error))
  }
  if (near.status !== 'open') far.abort(new Error('the dialler has gone'))
  return far
}
