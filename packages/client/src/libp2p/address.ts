import { BlockList, isIP, isIPv4, isIPv6 } from 'node:net'
import { circuitAddress, invalid, RELAYED_ADDRESS, type Endpoint } from '@rangewave/protocol'

/** A parsed address. `kind` is the multiaddr's first protocol. */
export interface Place {
  kind: 'ip4' | 'ip6' | 'dns' | 'dns4' | 'dns6'
  host: string
  port: number
  peer?: string
  /** `path` is percent-encoded, as a multiaddr has it. */
  webSocket?: { secure: boolean; path?: string }
}

/** A way to a peer. With `relayed`, the place is that of a relay. */
export interface Route {
  place: Place
  relayed?: { peer: string | undefined }
}

const MULTIADDR =
  /^\/(ip4|ip6|dns|dns4|dns6)\/([^/]+)\/tcp\/([^/]+)(?:\/(ws|wss|tls\/ws)(?:\/http-path\/((?:[\w.~-]|%2F)+))?)?(?:\/p2p\/([^/]+))?\/?$/
const CIRCUIT = /^(.+)\/p2p-circuit(?:\/p2p\/([^/]+))?\/?$/
const HOST_PORT = /^(?:\[([^\]]+)\]|([^:/[\]]+)):([^:]+)$/
/** Underscores are allowed because container names have them. */
const NAME = /^(?=.{1,254}$)[\w-]{1,63}(\.[\w-]{1,63})*\.?$/
/** The resolver would read such a name as an odd spelling of an IPv4 address. */
const NUMERIC_NAME = /^((\d+|0x[\da-f]+)(\.|$))+$/i
const PEER_ID = /^[1-9A-HJ-NP-Za-km-z]{46,53}$/

const LOOPBACK = subnets('127.0.0.0/8', '::1/128')
const WILDCARD = subnets('0.0.0.0/32', '::/128')
const LINK_LOCAL = subnets('169.254.0.0/16', 'fe80::/10')
const PRIVATE = subnets('10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7')
const NOT_ONE_HOST = subnets('224.0.0.0/3', 'ff00::/8')

/**
 * Reads `host:port` or a multiaddr, with or without a peer id. It may be a WebSocket's, or lead through a relay.
 *
 * @example
 * parseAddress('db1.example:7400') // { address: '/dns/db1.example/tcp/7400' }
 * parseAddress('[::1]:7400') // { address: '/ip6/::1/tcp/7400' }
 */
export function parseAddress(text: string): Endpoint {
  // What a relayed peer calls itself while it has no relay. It cannot be dialled, and must not spoil a list of seeds.
  const [, stranded = ''] = /^\/p2p-circuit\/p2p\/(\w+)$/.exec(text.trim()) ?? []
  if (PEER_ID.test(stranded)) return { address: RELAYED_ADDRESS, peer: stranded }
  const { place, relayed } = parseRoute(text)
  const address = relayed ? circuitAddress(toMultiaddr(place), place.peer) : toMultiaddr(place)
  const { peer } = relayed ?? place
  if (peer !== undefined) return { address, peer }
  if (relayed) throw invalid(`${quote(text)} is not an address: end it with /p2p/ and the relayed peer's id`)
  return { address }
}

export function parseRoute(text: string): Route {
  const [, relay, peer] = CIRCUIT.exec(text.trim()) ?? []
  if (relay === undefined) return { place: parsePlace(text) }
  if (peer !== undefined && !PEER_ID.test(peer)) {
    throw invalid(`${quote(text)} is not an address: what follows /p2p/ is not a peer id`)
  }
  return { place: parsePlace(relay), relayed: { peer } }
}

/** Whether only this machine can reach an address. `localhost` is the only DNS name that counts as loopback. */
export function isLoopback(address: string): boolean {
  const { host } = parseRoute(address).place
  return within(LOOPBACK, host) || /^localhost\.?$/.test(host)
}

/** Whether it leads straight to an IP address of this machine or of a private network. */
export function isPrivate(address: string): boolean {
  const { place, relayed } = parseRoute(address)
  return !relayed && [PRIVATE, LOOPBACK, LINK_LOCAL].some((list) => within(list, place.host))
}

/** Why other machines cannot dial an address, such as `it is a loopback address`. Undefined if they may be able to. */
export function whyUnreachable(address: string): string | undefined {
  const { host } = parsePlace(address)
  if (isLoopback(address)) return 'it is a loopback address, which only this machine can reach'
  if (isWildcard(host)) return 'it is a wildcard, which names no machine'
  if (within(LINK_LOCAL, host)) return 'it is a link-local address, which no router passes on'
  if (within(NOT_ONE_HOST, host)) return 'it is a multicast or reserved address'
  return undefined
}

export function isWildcard(host: string): boolean {
  return within(WILDCARD, host)
}

export function parsePlace(text: string): Place {
  const refuse = (cause: string): never => {
    throw invalid(`${quote(text)} is not an address: ${cause}`)
  }
  const parts = split(text.trim())
  if (!parts) return refuse('write host:port, such as 127.0.0.1:7400 or [::1]:7400, or /ip4/127.0.0.1/tcp/7400[/ws]')
  const { kind, host, port, peer, webSocket } = parts
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535) refuse('the port must be a number from 0 to 65535')
  if (peer !== undefined && !PEER_ID.test(peer)) refuse('what follows /p2p/ is not a peer id')
  if (kind === 'ip4' && !isIPv4(host)) refuse('the host is not an IPv4 address')
  if (kind === 'ip6' && (!isIPv6(host) || host.includes('%'))) refuse('the host is not an IPv6 address without a zone')
  if (kind.startsWith('dns') && (!NAME.test(host) || NUMERIC_NAME.test(host))) {
    refuse('the host is neither an IP address nor a DNS name')
  }
  const plainHost = kind === 'ip6' ? new URL(`tcp://[${host}]`).hostname.slice(1, -1) : host.toLowerCase()
  return { kind, host: plainHost, port: Number(port), peer, ...(webSocket && { webSocket }) }
}

export function toMultiaddr({ kind, host, port, webSocket }: Place): string {
  const tcp = `/${kind}/${host}/tcp/${port}`
  if (!webSocket) return tcp
  return `${tcp}${webSocket.secure ? '/tls' : ''}/ws${webSocket.path ? `/http-path/${webSocket.path}` : ''}`
}

/** An address as people write it, for messages. */
export function toHostPort({ kind, host, port }: Place): string {
  return kind === 'ip6' ? `[${host}]:${port}` : `${host}:${port}`
}

function split(text: string): (Omit<Place, 'port'> & { port: string }) | undefined {
  if (text.startsWith('/')) {
    const [, kind, host, port, ws, path, peer] = MULTIADDR.exec(text) ?? []
    const webSocket = ws === undefined ? undefined : { secure: ws !== 'ws', path }
    return host && port ? { kind: kind as Place['kind'], host, port, peer, webSocket } : undefined
  }
  const [, bracketed, host, port] = HOST_PORT.exec(text) ?? []
  if (bracketed && port) return { kind: 'ip6', host: bracketed, port }
  return host && port ? { kind: isIPv4(host) ? 'ip4' : 'dns', host, port } : undefined
}

/** Keeps a message to one short line of plain text, whatever was typed. */
function quote(text: string): string {
  return `"${text.slice(0, 120).replace(/[^ -~]/g, '?')}"`
}

function subnets(...blocks: string[]): BlockList {
  const list = new BlockList()
  for (const [network = '', bits] of blocks.map((block) => block.split('/'))) {
    list.addSubnet(network, Number(bits), familyOf(network))
  }
  return list
}

function within(list: BlockList, host: string): boolean {
  return isIP(host) !== 0 && list.check(host, familyOf(host))
}

function familyOf(ip: string): 'ipv4' | 'ipv6' {
  return isIPv4(ip) ? 'ipv4' : 'ipv6'
}
