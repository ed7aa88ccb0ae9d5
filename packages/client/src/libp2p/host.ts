import { noise } from '@chainsafe/libp2p-noise'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import type { Libp2p, MultiaddrConnection, PrivateKey } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { messageOf, RangewaveError, type Protocol } from '@rangewave/protocol'
import { createLibp2p } from 'libp2p'
import { toHostPort, toMultiaddr, type Place } from './address.js'
import * as limits from './limits.js'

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
export async function createHost(privateKey: Uint8Array | undefined, listen: Place | undefined): Promise<Libp2p> {
  const host = await createLibp2p({
    start: false,
    privateKey: privateKey && readPrivateKey(privateKey),
    addresses: { listen: listen ? [toMultiaddr(listen)] : [] },
    transports: [
      tcp({
        inboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        outboundSocketInactivityTimeout: limits.SILENCE_TIMEOUT_MS,
        dialOpts: { noDelay: true },
        listenOpts: { noDelay: true },
      }),
    ],
    connectionEncrypters: [noise()],
    streamMuxers: [
      yamux({
        keepAliveInterval: limits.KEEP_ALIVE_MS,
        maxInboundStreams: limits.CHANNELS_PER_CONNECTION_MAX,
        maxOutboundStreams: limits.CHANNELS_PER_CONNECTION_MAX,
        maxEarlyStreams: limits.CHANNELS_PER_CONNECTION_MAX,
        streamOptions: {
          initialStreamWindowSize: limits.WINDOW_BYTES,
          maxStreamWindowSize: limits.WINDOW_BYTES,
          maxReadBufferLength: limits.UNREAD_BYTES_MAX,
        },
      }),
    ],
    connectionMonitor: { enabled: false },
    connectionGater: {
      denyInboundUpgradedConnection: (_, socket) => joinWrites(socket),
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
    const cause = Object.entries(LISTEN_FAULTS).find(([code]) => text.includes(code))?.[1]
    const line = `cannot listen on ${toHostPort(place)}: ${cause ?? /listen E.*/.exec(text)?.[0] ?? 'choose another address'}`
    throw new RangewaveError('INVALID_ARGUMENT', line, { cause: error })
  }
  const [bound] = host.getMultiaddrs()
  return Number(bound?.getComponents().find(({ name }) => name === 'tcp')?.value ?? place.port)
}

function readPrivateKey(bytes: Uint8Array): PrivateKey {
  try {
    return privateKeyFromProtobuf(bytes)
  } catch (cause) {
    throw new RangewaveError('INVALID_ARGUMENT', "the peer's private key is damaged", { cause })
  }
}

/** Noise hands over a message in pieces, and each would be a system call and a packet. Denies nothing. */
function joinWrites(socket: MultiaddrConnection): false {
  const send = socket.send.bind(socket)
  socket.send = (data) => send(data.subarray())
  return false
}
