import type { Socket } from 'node:net'
import type { Libp2p, MultiaddrConnection, PrivateKey } from '@libp2p/interface'
import { invalid, messageOf, RangewaveError, type Protocol } from '@rangewave/protocol'
import { toHostPort, toMultiaddr, type Place } from './address.js'
import type { Connections } from './connections.js'
import { createLibp2p, generateKeyPair, noise, privateKeyFromProtobuf, privateKeyToProtobuf, tcp } from './libraries.js'
import * as limits from './limits.js'
import { boundedYamux, boundedYamuxWithoutKeepAlive } from './muxer.js'

/** Listening on `::` takes IPv4 too, as it does with most servers. */
const listenOpts = { noDelay: true, ipv6Only: false }

const LISTEN_ERRORS = {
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

/** A libp2p node that is not started yet, configured with the limits in `limits.ts`. */
export async function createHost(
  privateKey: Uint8Array | undefined,
  listen: Place | undefined,
  connections: Connections,
  unref = false,
): Promise<Libp2p> {
  const host = await createLibp2p({
    start: false,
    privateKey: privateKey && readPrivateKey(privateKey),
    addresses: { listen: listen ? [toMultiaddr(listen)] : [] },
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
    services: { stopRecordingOwnAddresses },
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
  return host
}

/** Starts listening, and returns the port. */
export async function listenOn(host: Libp2p, place: Place): Promise<number> {
  try {
    await host.start()
  } catch (error) {
    // libp2p keeps only the text of the socket's error.
    const text = messageOf(error)
    const fault = Object.entries(LISTEN_ERRORS).find(([code]) => text.includes(code))?.[1]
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

/** The TCP transport keeps Node's socket in a private field. `internals.test.ts` checks that it exists. */
function unrefSocket(connection: MultiaddrConnection): void {
  const { socket } = connection as unknown as { socket: Socket }
  socket.unref()
}

/** Disables libp2p's address update, whose 1 s timer would keep the process alive after a listener closes. */
function stopRecordingOwnAddresses({ addressManager }: { addressManager: object }): object {
  Object.assign(addressManager, { _updatePeerStoreAddresses: () => undefined })
  return {}
}
