import { BlockList, isIP, isIPv4, isIPv6 } from 'node:net'
import { invalid, type Endpoint } from '@rangewave/protocol'

/** A parsed address. `kind` is the multiaddr's first protocol. */
export interface Place {
  kind: 'ip4' | 'ip6' | 'dns' | 'dns4' | 'dns6'
  host: string
  port: number
  peer?: string
}

const MULTIADDR = /^\/(ip4|ip6|dns|dns4|dns6)\/([^/]+)\/tcp\/([^/]+)(?:\/p2p\/([^/]+))?\/?$/
const HOST_PORT = /^(?:\[([^\]]+)\]|([^:/[\]]+)):([^:]+)$/
/** Underscores are allowed because container names have them. */
const NAME = /^(?=.{1,254}$)[\w-]{1,63}(\.[\w-]{1,63})*\.?$/
/** The resolver would read such a name as an odd spelling of an IPv4 address. */
const NUMERIC_NAME = /^((\d+|0x[\da-f]+)(\.|$))+$/i
const PEER_ID = /^[1-9A-HJ-NP-Za-km-z]{46,53}$/

const LOOPBACK = subnets('127.0.0.0/8', '::1/128')
const WILDCARD = subnets('0.0.0.0/32', '::/128')
const LINK_LOCAL = subnets('169.254.0.0/16', 'fe80::/10')
const NOT_ONE_HOST = subnets('224.0.0.0/3', 'ff00::/8')

/**
 * Reads `host:port` or a multiaddr, with or without a peer id.
 *
 * @example
 * parseAddress('db1.example:7400') // { address: '/dns/db1.example/tcp/7400' }
 * parseAddress('[::1]:7400') // { address: '/ip6/::1/tcp/7400' }
 */
export function parseAddress(text: string): Endpoint {
  const place = parsePlace(text)
  const address = toMultiaddr(place)
  return place.peer === undefined ? { address } : { address, peer: place.peer }
}

/** Whether only this machine can reach an address. `localhost` is the only DNS name that counts as loopback. */
export function isLoopback(address: string): boolean {
  const { host } = parsePlace(address)
  return within(LOOPBACK, host) || /^localhost\.?$/.test(host)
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
  if (!parts) return refuse('write host:port, such as 127.0.0.1:7400 or [::1]:7400, or /ip4/127.0.0.1/tcp/7400')
  const { kind, host, port, peer } = parts
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65535) refuse('the port must be a number from 0 to 65535')
  if (peer !== undefined && !PEER_ID.test(peer)) refuse('what follows /p2p/ is not a peer id')
  if (kind === 'ip4' && !isIPv4(host)) refuse('the host is not an IPv4 address')
  if (kind === 'ip6' && (!isIPv6(host) || host.includes('%'))) refuse('the host is not an IPv6 address without a zone')
  if (kind.startsWith('dns') && (!NAME.test(host) || NUMERIC_NAME.test(host))) {
    refuse('the host is neither an IP address nor a DNS name')
  }
  const plainHost = kind === 'ip6' ? new URL(`tcp://[${host}]`).hostname.slice(1, -1) : host.toLowerCase()
  return { kind, host: plainHost, port: Number(port), peer }
}

export function toMultiaddr({ kind, host, port }: Place): string {
  return `/${kind}/${host}/tcp/${port}`
}

/** An address as people write it, for messages. */
export function toHostPort({ kind, host, port }: Place): string {
  return kind === 'ip6' ? `[${host}]:${port}` : `${host}:${port}`
}

function split(text: string): (Omit<Place, 'port'> & { port: string }) | undefined {
  if (text.startsWith('/')) {
    const [, kind, host, port, peer] = MULTIADDR.exec(text) ?? []
    return host && port ? { kind: kind as Place['kind'], host, port, peer } : undefined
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
