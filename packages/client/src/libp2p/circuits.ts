// The two ends of a circuit. libp2p's relay transport would pick a connection to the relay by itself, and dial one if it
// found none. So each connection gets a transport of its own, which is shown no other.
import type { CircuitRelayTransportComponents } from '@libp2p/circuit-relay-v2'
import type { Connection, Stream, Transport } from '@libp2p/interface'
import { ignore, messageOf } from '@rangewave/protocol'
import { type Host, unavailable } from './host.js'
import { importRelay, multiaddr } from './libraries.js'
import { CHANNELS_PER_CONNECTION_MAX } from './limits.js'
import { holdBackCredit } from './yamux-shortcut.js'

/** The handler is private. `relay.test.ts` fails if it has gone. */
interface CircuitTransport extends Transport {
  onStop(stream: Stream, connection: Connection): Promise<void>
}

export class Circuits {
  private readonly transports = new WeakMap<Connection, Promise<CircuitTransport>>()
  private readonly reserved = new WeakSet<Connection>()

  constructor(private readonly host: Host) {}

  /** Takes the circuits that come from relays on which this end holds a reservation. */
  async listen(): Promise<void> {
    const { RELAY_V2_STOP_CODEC } = await importRelay()
    const onStop = async (stream: Stream, relay: Connection): Promise<void> => {
      if (this.reserved.has(relay)) await (await this.over(relay)).onStop(holdBackCredit(stream), relay)
      else stream.abort(new Error('no reservation is held there'))
    }
    await this.host.node.handle(RELAY_V2_STOP_CODEC, onStop, { maxInboundStreams: CHANNELS_PER_CONNECTION_MAX })
  }

  /** The reservation lasts as long as the connection. */
  async reserve(relay: Connection): Promise<void> {
    const listener = (await this.over(relay)).createListener({ upgrader: this.host.parts.upgrader })
    this.reserved.add(relay)
    try {
      await listener.listen(circuitOf(relay, ''))
    } catch (error) {
      throw unavailable(`it does not relay: ${messageOf(error)}`)
    } finally {
      if (relay.status === 'open') relay.addEventListener('close', () => void listener.close())
      else await listener.close()
    }
  }

  /** A connection to `peer`, with its own Noise handshake, so the relay can read none of it. */
  async dial(relay: Connection, peer: string, signal: AbortSignal, onProgress: () => void): Promise<Connection> {
    const transport = await this.over(relay)
    try {
      return await transport.dial(circuitOf(relay, `/p2p/${peer}`), {
        upgrader: this.host.parts.upgrader,
        signal,
        onProgress,
      })
    } catch (error) {
      throw messageOf(error).includes('NO_RESERVATION') ? unavailable('that relay has no way to the peer') : error
    }
  }

  private over(relay: Connection): Promise<CircuitTransport> {
    const transport = this.transports.get(relay) ?? this.create(relay)
    this.transports.set(relay, transport)
    return transport
  }

  private async create(relay: Connection): Promise<CircuitTransport> {
    const { logger, peerId, upgrader } = this.host.parts
    const newStream: Connection['newStream'] = async (...request) => holdBackCredit(await relay.newStream(...request))
    const parts = {
      logger,
      peerId,
      upgrader,
      events: new EventTarget(),
      connectionGater: {},
      peerStore: { merge: ignore },
      transportManager: { listen: ignore },
      addressManager: { getAddresses: () => [], confirmObservedAddr: ignore, removeObservedAddr: ignore },
      connectionManager: { getConnections: () => [{ id: relay.id, newStream }], openConnection: () => relay },
    }
    const { circuitRelayTransport } = await importRelay()
    const transport = circuitRelayTransport({
      // Relays are chosen from among the members, and never discovered.
      discoveryFilter: { has: () => true, add: ignore, remove: ignore },
    })(parts as unknown as CircuitRelayTransportComponents)
    return transport as CircuitTransport
  }
}

function circuitOf(relay: Connection, suffix: string): ReturnType<typeof multiaddr> {
  return relay.remoteAddr.encapsulate(`/p2p-circuit${suffix}`)
}
