import type { Libp2p, MultiaddrConnection, PrivateKey } from '@libp2p/interface'
import { invalid, messageOf, RangewaveError, type Protocol } from '@rangewave/protocol'
import { toHostPort, toMultiaddr, type Place } from './address.js'
import type { Connections } from './connections.js'
import { createLibp2p, generateKeyPair, noise, privateKeyFromProtobuf, privateKeyToProtobuf, tcp } from './libraries.js'
import * as limits from './limits.js'
import { boundedYamux } from './muxer.js'

/** Listening on `::` takes IPv4 too, as it does with most servers. */
const listenOpts = { noDelay: true, ipv6Only: false }

const LISTEN_FAULTS = {
  EADDRINUSE: 'the port is in use: stop what holds it, or choose another with --listen',
  EADDRNOTAVAIL: 'it is not an address of this machine: listen on one that is, and give the other to --announce',
  EAFNOSUPPORT: 'this machine has no IPv6: listen on an IPv4 address',
  EACCES: 'this user may not open that port: choose one above 1023',
}

export function protocolId(protocol: Protocol): string {
  return `/rangewave/${protocol}/1.0.0`
}

export async function newPrivateKey(): Promise<Uint8Array> {
  return privateKeyToProtobuf(await generateKeyPair('Ed25519'))
}

/** A libp2p node that is not started yet, with every limit that bears on us set. */
export async function createHost(
  privateKey: Uint8Array | undefined,
  listen: Place | undefined,
  connections: Connections,
): Promise<Libp2p> {
  const host = await createLibp2p({
    start: false,
    privateKey: privateKey && readPrivateKey(privateKey),
    addresses: { listen: listen ? [toMultiaddr(listen)] : [] },
    transports: [
      tcp({
        inboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        outboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        dialOpts: { noDelay: true },
        listenOpts,
      }),
    ],
    connectionEncrypters: [noise()],
    streamMuxers: [boundedYamux],
    services: { stopRecordingOwnAddresses },
    connectionMonitor: { enabled: false },
    connectionGater: {
      // These deny nothing. They are where libp2p shows the socket under a connection.
      denyInboundUpgradedConnection: (_, socket) => {
        connections.ration(socket)
        return joinWrites(socket)
      },
      denyOutboundUpgradedConnection: (_, socket) => joinWrites(socket),
    },
    connectionManager: {
      // `Connections` bounds and prunes, since it knows who has proved what. A whole cluster may share one host.
      maxConnections: Infinity,
      inboundConnectionThreshold: Infinity,
      maxIncomingPendingConnections: limits.STRANGERS_MAX,
      inboundUpgradeTimeout: limits.HANDSHAKE_TIMEOUT_MS,
      inboundStreamProtocolNegotiationTimeout: limits.HANDSHAKE_TIMEOUT_MS,
      // No dial waits behind dials to dead peers.
      maxParallelDials: limits.DIALS_MAX,
      maxDialQueueLength: limits.DIALS_MAX,
      addressDialTimeout: limits.DIAL_TIMEOUT_MS,
    },
  })
  host.addEventListener('connection:open', ({ detail }) => connections.opened(detail))
  host.addEventListener('connection:close', ({ detail }) => connections.closed(detail))
  // libp2p would remember every throw-away client for good.
  host.addEventListener('peer:disconnect', ({ detail }) => void host.peerStore.delete(detail).catch(() => undefined))
  return host
}

/** Starts listening, and returns the port. */
export async function listenOn(host: Libp2p, place: Place): Promise<number> {
  try {
    await host.start()
  } catch (error) {
    // libp2p keeps only the text of the socket's error.
    const text = messageOf(error)
    const fault = Object.entries(LISTEN_FAULTS).find(([code]) => text.includes(code))?.[1]
    throw listenError(place, fault ?? /listen E.*/.exec(text)?.[0] ?? 'choose another address', error)
  }
  const [bound] = host.getMultiaddrs()
  const port = Number(bound?.getComponents().find(({ name }) => name === 'tcp')?.value ?? place.port)
  if (port !== 0) return port
  await host.stop()
  throw listenError(place, 'this machine has no address of that kind: listen on another')
}

function listenError(place: Place, why: string, cause?: unknown): RangewaveError {
  return invalid(`cannot listen on ${toHostPort(place)}: ${why}`, { cause })
}

function readPrivateKey(bytes: Uint8Array): PrivateKey {
  try {
    return privateKeyFromProtobuf(bytes)
  } catch (cause) {
    throw invalid("the peer's private key is damaged", { cause })
  }
}

/** Noise hands over a message in pieces, and each would be a system call and a packet. */
function joinWrites(socket: MultiaddrConnection): false {
  const send = socket.send.bind(socket)
  socket.send = (data) => send(data.subarray())
  return false
}

/** libp2p notes its own addresses a second after a listener closes, and that timer would keep the process alive. */
function stopRecordingOwnAddresses({ addressManager }: { addressManager: object }): object {
  Object.assign(addressManager, { _updatePeerStoreAddresses: () => undefined })
  return {}
}
