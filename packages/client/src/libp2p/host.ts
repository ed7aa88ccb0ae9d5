import type { Socket } from 'node:net'
import type {
  ComponentLogger,
  Libp2p,
  Libp2pEvents,
  Listener,
  MultiaddrConnection,
  PeerId,
  PrivateKey,
  Transport,
  TypedEventTarget,
  Upgrader,
} from '@libp2p/interface'
import type { Multiaddr } from '@multiformats/multiaddr'
import { invalid, RangewaveError, type Protocol } from '@rangewave/protocol'
import type { Connections } from './connections.js'
import { createLibp2p, generateKeyPair, noise, privateKeyFromProtobuf, privateKeyToProtobuf, tcp } from './libraries.js'
import * as limits from './limits.js'
import { boundedYamux, boundedYamuxWithoutKeepAlive } from './muxer.js'

/** Listening on `::` takes IPv4 too, as it does with most servers. */
const listenOpts = { noDelay: true, ipv6Only: false }

/** The components of libp2p that its transports and services are made with. */
export interface HostParts {
  logger: ComponentLogger
  peerId: PeerId
  privateKey: PrivateKey
  upgrader: Upgrader
  events: TypedEventTarget<Libp2pEvents>
  transportManager: {
    add(transport: Transport): void
    listen(addresses: Multiaddr[]): Promise<void>
    getListeners(): Listener[]
  }
}

export interface Host {
  node: Libp2p
  /** For what is loaded only once it is needed, and so cannot be given to `createLibp2p`. */
  parts: HostParts
  /** Whether its open connections leave the process free to exit. */
  isUnrefed: boolean
}

export function unavailable(message: string): RangewaveError {
  return new RangewaveError('UNAVAILABLE', message)
}

export function protocolId(protocol: Protocol): string {
  return `/rangewave/${protocol}/1.0.0`
}

export async function newPrivateKey(): Promise<Uint8Array> {
  return privateKeyToProtobuf(await generateKeyPair('Ed25519'))
}

/** A libp2p node that has started and listens nowhere yet, configured with the limits in `limits.ts`. */
export async function createHost(
  privateKey: Uint8Array | undefined,
  connections: Connections,
  unref = false,
): Promise<Host> {
  const host = await createLibp2p({
    start: false,
    privateKey: privateKey && readPrivateKey(privateKey),
    transports: [
      tcp({
        inboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        outboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        maxConnections: connections.limits.socketsMax,
        dialOpts: { noDelay: true },
        listenOpts,
      }),
    ],
    connectionEncrypters: [noise()],
    streamMuxers: [unref ? boundedYamuxWithoutKeepAlive : boundedYamux],
    services: { stopRecordingOwnAddresses, exposed: (parts: HostParts) => ({ parts }) },
    connectionMonitor: { enabled: false },
    connectionGater: {
      // These hooks deny nothing. They are the only place where libp2p exposes a connection's socket.
      denyInboundUpgradedConnection: (_, socket) => {
        connections.limitUnauthenticatedBytes(socket)
        return false
      },
      denyOutboundUpgradedConnection: (_, socket) => {
        if (unref) unrefSocket(socket)
        return false
      },
    },
    connectionManager: {
      // `Connections` enforces the connection limit, as it knows which are authenticated. There is no rate limit for
      // each IP address, since a whole cluster may run on one machine.
      maxConnections: Infinity,
      inboundConnectionThreshold: Infinity,
      maxIncomingPendingConnections: connections.limits.unauthenticatedMax,
      inboundUpgradeTimeout: limits.HANDSHAKE_TIMEOUT_MS,
      inboundStreamProtocolNegotiationTimeout: limits.HANDSHAKE_TIMEOUT_MS,
      // These are high, so that a dial does not queue behind dials to dead peers.
      maxParallelDials: limits.DIALS_MAX,
      maxDialQueueLength: limits.DIALS_MAX,
      addressDialTimeout: limits.DIAL_TIMEOUT_MS,
    },
  })
  host.addEventListener('connection:open', ({ detail }) => connections.opened(detail))
  host.addEventListener('connection:close', ({ detail }) => connections.closed(detail))
  // Otherwise the peer store would keep an entry for every short-lived client.
  host.addEventListener('peer:disconnect', ({ detail }) => void host.peerStore.delete(detail).catch(() => undefined))
  await host.start()
  return { node: host, parts: host.services.exposed.parts, isUnrefed: unref }
}

function readPrivateKey(bytes: Uint8Array): PrivateKey {
  try {
    return privateKeyFromProtobuf(bytes)
  } catch (cause) {
    throw invalid("the peer's private key is damaged", { cause })
  }
}

/** The TCP transport keeps Node's socket in a private field, and a circuit has none. `internals.test.ts` checks it. */
function unrefSocket(connection: MultiaddrConnection): void {
  const { socket } = connection as unknown as { socket?: Socket }
  socket?.unref()
}

/** Disables libp2p's address update, whose 1 s timer would keep the process alive after a listener closes. */
function stopRecordingOwnAddresses({ addressManager }: { addressManager: object }): object {
  Object.assign(addressManager, { _updatePeerStoreAddresses: () => undefined })
  return {}
}
