import { invalid, messageOf, type RangewaveError } from '@rangewave/protocol'
import { type Place, toHostPort, toMultiaddr } from './address.js'
import type { Host } from './host.js'
import { multiaddr } from './libraries.js'
import { listeningWebSockets } from './web-sockets.js'

const LISTEN_ERRORS = {
  EADDRINUSE: 'the port is in use: stop what holds it, or choose another with --listen',
  EADDRNOTAVAIL: 'it is not an address of this machine: listen on one that is, and give the other to --announce',
  EAFNOSUPPORT: 'this machine has no IPv6: listen on an IPv4 address',
  EACCES: 'this user may not open that port: choose one above 1023',
}

/** Listens on each place, and gives them with the ports that were picked. The host has started. */
export async function listenOn(host: Host, places: readonly Place[], socketsMax: number): Promise<Place[]> {
  if (places.some(({ webSocket }) => webSocket)) {
    host.parts.transportManager.add(await listeningWebSockets(host, socketsMax))
  }
  const bound: Place[] = []
  for (const place of places) bound.push({ ...place, port: await listenOnOne(host, place) })
  return bound
}

async function listenOnOne({ parts: { transportManager } }: Host, place: Place): Promise<number> {
  const before = transportManager.getListeners()
  try {
    await transportManager.listen([multiaddr(toMultiaddr(place))])
  } catch (error) {
    // libp2p keeps only the text of the socket's error.
    const text = messageOf(error)
    const fault = Object.entries(LISTEN_ERRORS).find(([code]) => text.includes(code))?.[1]
    throw listenError(place, fault ?? /listen E.*/.exec(text)?.[0] ?? 'choose another address', error)
  }
  const listener = transportManager.getListeners().find((each) => !before.includes(each))
  const [bound] = listener?.getAddrs() ?? []
  const port = Number(bound?.getComponents().find(({ name }) => name === 'tcp')?.value ?? place.port)
  if (port === 0) throw listenError(place, 'this machine has no address of that kind: listen on another')
  return port
}

function listenError(place: Place, why: string, cause?: unknown): RangewaveError {
  return invalid(`cannot listen on ${toHostPort(place)}: ${why}`, { cause })
}
