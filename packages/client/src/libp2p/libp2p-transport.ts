import { type Endpoint, type Log, RELAYED_ADDRESS, type Reservation, type Transport } from '@rangewave/protocol'
import { parseCredential, parseSecret } from '../access/credential.js'
import { Acceptor } from './acceptor.js'
import { parsePlace, type Place, toMultiaddr } from './address.js'
import { Circuits } from './circuits.js'
import { Connections } from './connections.js'
import { Dialler } from './dialler.js'
import { createHost } from './host.js'
import { inboundLimits } from './limits.js'
import type { RelayServer } from './relay-server.js'
import { ownPlace, resolveListen } from './resolve.js'

export interface TransportOptions {
  /** From `generatePrivateKey`. Without it, a temporary peer id is generated. */
  privateKey?: Uint8Array
  /** Addresses as `parsePlace` takes them. Port 0 picks a free port. Without any, this end only dials. */
  listen?: string | readonly string[]
  /** Where others should dial, if not at `listen`. Port 0 stands for the first port of its kind that is listened on. */
  announce?: string | readonly string[]
  /** In place of `listen`: takes channels through the relays on which `reserve` is called. */
  relayed?: boolean
  /** The cluster secret or, for an end that only dials, a token. */
  secret?: string
  /** For an end that only dials: its open connections do not keep the process alive. A dial under way still does. */
  unref?: boolean
  /** Inbound sockets that may be open at once on each port. */
  socketsMax?: number
  log: Log
}

export interface Libp2pTransport extends Transport {
  /** `listen`, with the ports that were picked. */
  readonly listening: readonly string[]
}

export async function startTransport(options: TransportOptions): Promise<Libp2pTransport> {
  const listen = await Promise.all(placesOf(options.listen).map(resolveListen))
  const announce = placesOf(options.announce)
  const accepts = listen.length > 0 || options.relayed
  const credential = options.secret === undefined ? undefined : parseCredential(options.secret)
  const secret = options.secret === undefined || !accepts ? undefined : parseSecret(options.secret)

  const connections = new Connections(inboundLimits(options.socketsMax))
  const host = await createHost(options.privateKey, connections, options.unref)
  let relay: RelayServer | undefined
  const circuits = new Circuits(host)
  const dialler = new Dialler(host, connections, credential, circuits, (peer) => relay?.connectionTo(peer))
  const acceptor = new Acceptor(host.node, connections, secret, options.log)

  let bound: Place[] = []
  if (accepts) await acceptor.register()
  if (options.relayed) await circuits.listen()
  else if (accepts) {
    // A client starts sooner without these.
    const [{ RelayServer }, { listenOn }] = await Promise.all([import('./relay-server.js'), import('./listen.js')])
    relay = new RelayServer(host, connections)
    await relay.register()
    bound = await listenOn(host, listen, connections.limits.socketsMax).catch(async (error: unknown) => {
      await host.node.stop()
      throw error
    })
  }
  const [address = options.relayed ? RELAYED_ADDRESS : '', ...addresses] = announced(bound, announce)

  const reserve = async (to: Endpoint): Promise<Reservation> =>
    (await import('./reservation.js')).reserve(to, { dialler, circuits, connections })
  const stop = async (): Promise<void> => {
    acceptor.handler = undefined
    dialler.stop()
    await connections.closeChannels('this end is closed')
    connections.abortAll('this end is closed')
    await host.node.stop()
  }
  let stopped: Promise<void> | undefined
  return {
    peer: host.node.peerId.toString(),
    address,
    listening: bound.map(toMultiaddr),
    reach: addresses.length > 0 ? { revision: 0, addresses, relays: [] } : undefined,
    reserve: options.relayed ? reserve : undefined,
    dial: async (to, protocol) => (await dialler.open(to, protocol)).channel,
    accept: (handler) => void (acceptor.handler = handler),
    hangUp: (peer) => connections.hangUp(peer),
    keep: (peers) => void (connections.kept = peers),
    close: () => (stopped ??= stop()),
  }
}

function placesOf(addresses: string | readonly string[] = []): Place[] {
  return [addresses].flat().map(parsePlace)
}

/** TCP comes first, since the first release reads only a peer's first address, and dials only TCP. */
function announced(bound: Place[], announce: Place[]): string[] {
  const portLike = ({ webSocket }: Place): number =>
    (bound.find((place) => !place.webSocket === !webSocket) ?? bound[0])?.port ?? 0
  const places = (announce.length > 0 ? announce : bound.map(ownPlace))
    .map((place) => ({ ...place, port: place.port || portLike(place) }))
    .sort((a, b) => Number(!!a.webSocket) - Number(!!b.webSocket))
  return [...new Set(places.map(toMultiaddr))]
}
