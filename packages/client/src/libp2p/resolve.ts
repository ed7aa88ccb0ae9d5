import { lookup } from 'node:dns/promises'
import { networkInterfaces } from 'node:os'
import { invalid } from '@rangewave/protocol'
import { isWildcard, toMultiaddr, whyUnreachable, type Place } from './address.js'

const FAMILIES = { dns: 0, dns4: 4, dns6: 6 }

/**
 * The IP addresses of a host, IPv4 first, looked up through the operating system on every call.
 * libp2p would pass a DNS name to the socket, which stops at the first address that accepts, even with the wrong peer.
 */
export async function resolve(place: Place): Promise<Place[]> {
  if (place.kind === 'ip4' || place.kind === 'ip6') return [place]
  const records = await lookup(place.host, { all: true, family: FAMILIES[place.kind] }).catch(() => [])
  const hosts = new Map(records.sort((a, b) => a.family - b.family).map((record) => [record.address, record.family]))
  return [...hosts].map(([host, family]) => ({ ...place, kind: family === 4 ? 'ip4' : 'ip6', host }))
}

export async function resolveListen(place: Place): Promise<Place> {
  const [first] = await resolve(place)
  if (first) return first
  throw invalid(`cannot listen on ${place.host}: the name does not resolve`)
}

/** For a wildcard, an address of this machine that others can dial, or failing that its loopback address. */
export function ownPlace(listen: Place): Place {
  if (!isWildcard(listen.host)) return listen
  const reachable = Object.values(networkInterfaces())
    .flatMap((addresses) => addresses ?? [])
    .filter(({ internal }) => !internal)
    .map(({ address, family }): Place => ({ ...listen, kind: family === 'IPv4' ? 'ip4' : 'ip6', host: address }))
    .filter((place) => whyUnreachable(toMultiaddr(place)) === undefined)
  const own = reachable.find(({ kind }) => kind === listen.kind) ?? reachable.find(({ kind }) => kind === 'ip4')
  return own ?? { ...listen, kind: 'ip4', host: '127.0.0.1' }
}
