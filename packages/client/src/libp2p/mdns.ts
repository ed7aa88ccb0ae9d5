// Finds peers on the local network. What is sent is the same for every cluster: the service's name, and a peer's id and
// addresses. Nothing in it comes from the secret. Whether two peers share one is left to the access handshake.
import type { MulticastDNSComponents } from '@libp2p/mdns'
import type { PeerDiscovery, PeerInfo, Startable } from '@libp2p/interface'
import {
  addressesOf,
  type Discovery,
  type Endpoint,
  ignoreExpected,
  type Log,
  type Transport,
} from '@rangewave/protocol'
import { isPrivate, parseAddress } from './address.js'
import { defaultLogger, importMdns, multiaddr } from './libraries.js'
import { ADDRESSES_MAX } from './limits.js'

const SERVICE = '_rangewave._udp.local'

/** A peer asks often while it starts, and then seldom. Every answer reaches all, whoever asked. */
const EARLY = { intervalMs: 500, lastsMs: 5000 }
const INTERVAL_MS = 10_000
const FORGET_AFTER_MS = 3 * INTERVAL_MS
/** Anyone on the network can announce anything. */
const FOUND_MAX = 64

/** libp2p only logs its socket's errors, so they are read from the socket itself. */
type Mdns = PeerDiscovery & Startable & { mdns: NodeJS.EventEmitter }

export async function startDiscovery(transport: Transport, log: Log): Promise<Discovery> {
  const { mdns } = await importMdns()
  const own = addressesOf(transport).filter(isPrivate)
  if (own.length === 0 && !transport.reserve) {
    log.warn(
      { address: transport.address },
      'only private IP addresses are announced, so no peer will discover this one',
    )
  }
  const addresses = own.map((address) => multiaddr(`${address}/p2p/${transport.peer}`))
  const parts = { logger: defaultLogger(), addressManager: { getAddresses: () => addresses } }
  const found = new Map<string, { endpoint: Endpoint; heardMs: number }>()

  function take({ id, multiaddrs }: PeerInfo): void {
    const peer = id.toString()
    const [address, ...others] = multiaddrs.slice(0, ADDRESSES_MAX).flatMap((each) => usable(each.toString()) ?? [])
    if (address === undefined || peer === transport.peer) return
    const reach = { revision: 0, addresses: others, relays: [] }
    // A peer that has yielded keeps its address under a new id.
    for (const [other, { endpoint }] of found) if (other === peer || endpoint.address === address) found.delete(other)
    found.set(peer, { endpoint: { peer, address, reach }, heardMs: performance.now() })
    for (const oldest of found.keys()) if (found.size > FOUND_MAX) found.delete(oldest)
  }

  async function ask(interval: number): Promise<Mdns> {
    const service = mdns({ serviceTag: SERVICE, interval })(parts as unknown as MulticastDNSComponents) as Mdns
    service.addEventListener('peer', ({ detail }) => take(detail))
    await service.start()
    service.mdns.once('error', ({ message }: Error) => log.warn({ cause: message }, 'cannot discover peers by mDNS'))
    return service
  }

  let service = ask(EARLY.intervalMs)
  const stop = async (): Promise<void> => (await service).stop()
  const slowing = setTimeout(() => void (service = stop().then(() => ask(INTERVAL_MS))), EARLY.lastsMs)
  return {
    found: () =>
      [...found.values()]
        .filter(({ heardMs }) => performance.now() - heardMs < FORGET_AFTER_MS)
        .map(({ endpoint }) => endpoint),
    close() {
      clearTimeout(slowing)
      return stop()
    },
  }
}

/** A stranger's announcement must not have this peer dial beyond the local network. */
function usable(text: string): string | undefined {
  try {
    const { address } = parseAddress(text)
    return isPrivate(address) ? address : undefined
  } catch (error) {
    return ignoreExpected(error)
  }
}
