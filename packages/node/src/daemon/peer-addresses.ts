import { ADDRESSES_MAX, isLoopback, parsePlace, parseRoute } from '@rangewave/client'
import { DEFAULT_ADDRESS, invalid } from '@rangewave/protocol'
import type { PeerOptions } from './peer-options.js'

/** Nobody could discover a peer at the usual default. */
const DISCOVERABLE_ADDRESS = '0.0.0.0:7400'

export interface PeerAddresses {
  /** Empty for a relayed peer. */
  listen: readonly string[]
  announce: readonly string[]
}

/** Checks the options that say where a peer is reached, and fills in the default. */
export function addressesIn(options: PeerOptions): PeerAddresses {
  const { relayed, discover, http, secret, insecure } = options
  if (relayed && (options.listen !== undefined || options.announce !== undefined)) {
    throw invalid(
      'a relayed peer opens no port: leave out --listen and --announce (and RANGEWAVE_LISTEN and RANGEWAVE_ANNOUNCE), or --relayed',
    )
  }
  if (discover && secret === undefined && !insecure) {
    throw invalid('--discover needs a secret (see `rangewave secret`), or --insecure')
  }
  const listen = relayed ? [] : listOf('listen', options.listen ?? (discover ? DISCOVERABLE_ADDRESS : DEFAULT_ADDRESS))
  const announce = options.announce === undefined ? [] : listOf('announce', options.announce)
  for (const address of listen) {
    const { webSocket } = parsePlace(address)
    if (webSocket?.secure || webSocket?.path) {
      throw invalid(
        `cannot listen on ${address}: TLS and paths are a proxy's; listen on /ws, and give this to --announce`,
      )
    }
    checkExposure(address, options)
  }
  if (announce.some((address) => parsePlace(address).webSocket) && !listen.some((each) => parsePlace(each).webSocket)) {
    throw invalid('a WebSocket address is announced, and none is listened on: add one that ends in /ws to --listen')
  }
  // A proxy opens even a loopback port to the world.
  const proxied = announce.find((address) => parsePlace(address).webSocket && !isLoopback(address))
  if (proxied !== undefined && secret === undefined && !insecure) {
    throw invalid(`announcing ${proxied} needs a secret (see \`rangewave secret\`), or --insecure`)
  }
  if (http !== undefined) {
    if (parsePlace(http).webSocket) throw invalid('--http takes host:port; give a WebSocket address to --listen')
    checkExposure(http, options)
  }
  return { listen, announce }
}

/** Takes a list, a comma-separated string, or a list of those. */
function listOf(name: string, given: string | readonly string[]): string[] {
  const texts: unknown[] = [given].flat()
  if (!texts.every((text) => typeof text === 'string')) throw invalid(`${name} must be an address, or a list of them`)
  const addresses = texts.flatMap((text) => text.split(',')).map((text) => text.trim())
  if (addresses.length === 0 || addresses.length > ADDRESSES_MAX) {
    throw invalid(`${name} takes from 1 to ${ADDRESSES_MAX} addresses`)
  }
  if (addresses.some((address) => parseRoute(address).relayed)) {
    throw invalid(`${name} takes no relay's address: give --relayed, and the peer finds its relays`)
  }
  return addresses
}

/** Whoever reaches an open port of a peer with no secret can read, write and join. */
function checkExposure(address: string, { secret, insecure }: PeerOptions): void {
  if (isLoopback(address) || secret !== undefined || insecure) return
  throw invalid(`listening on ${address} needs a secret (see \`rangewave secret\`), or --insecure`)
}
