import { multiaddr } from '@multiformats/multiaddr'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { isLoopback, parseAddress, whyUnreachable } from '../../src/libp2p/address.js'

const PEER = `12D3KooW${'a'.repeat(44)}`
const ONE_LINE = { code: 'INVALID_ARGUMENT', message: expect.stringMatching(/^[ -~]{1,260}$/) }

function attempt(text: string) {
  try {
    return parseAddress(text)
  } catch (error) {
    return error
  }
}

test.each([
  ['127.0.0.1:7400', '/ip4/127.0.0.1/tcp/7400'],
  [' LocalHost:0\n', '/dns/localhost/tcp/0'],
  ['docker_peer-1.example.:65535', '/dns/docker_peer-1.example./tcp/65535'],
  ['3f2a9c81d0be:7400', '/dns/3f2a9c81d0be/tcp/7400'],
  ['[0:0::1]:7400', '/ip6/::1/tcp/7400'],
  ['/dns4/seed/tcp/7400', '/dns4/seed/tcp/7400'],
  [`/ip6/::1/tcp/7400/p2p/${PEER}`, '/ip6/::1/tcp/7400', PEER],
  ['/ip4/10.0.0.1/tcp/80/ws', '/ip4/10.0.0.1/tcp/80/ws'],
  [`/dns/db.example/tcp/443/wss/http-path/a%2Fb/p2p/${PEER}`, '/dns/db.example/tcp/443/tls/ws/http-path/a%2Fb', PEER],
  [`db.example:7400/p2p-circuit/p2p/${PEER}`, '/dns/db.example/tcp/7400/p2p-circuit', PEER],
  [`/p2p-circuit/p2p/${PEER}`, '/p2p-circuit', PEER],
])('reads %j', (text, address, peer = undefined) => {
  expect(parseAddress(text)).toEqual({ address, peer })
})

test.each([
  ...['', 'seed', ':7400', 'seed:', 'seed:65536', 'seed:-1', 'seed:http', '::1:7400', '[seed]:1', '[fe80::1%eth0]:1'],
  ...['999.0.0.1:1', '127.1:1', '0x7f000001:1', 'a b:1', 'a..b:1', 'http://seed:7400', 'a:1,b:2', 'a\n\x1b[2J:1'],
  ...['/ip4/seed/tcp/1', '/ip4/127.0.0.1/udp/1', '/ip4/127.0.0.1', '/ip4/127.0.0.1/tcp/1/p2p/x', '/unix/socket'],
  ...['/p2p-circuit', 'a:1/p2p-circuit', 'a:1/p2p-circuit/p2p/x', '/dns/a/tcp/1/tls', '/dns/a/tcp/1/ws/http-path/%0A'],
])('refuses %j in one line', (text) => {
  expect(attempt(text)).toMatchObject(ONE_LINE)
})

test('any text is refused in one line, or gives a multiaddr that reads back the same', () => {
  const piece = fc.constantFrom('/', ':', '.', '[', ']', '::', '%', '1', 'f', '/ip6/', '/dns/', '/tcp/', '/p2p/', PEER)
  const noise = fc.array(fc.oneof(piece, fc.string({ unit: 'binary', maxLength: 2 })), { maxLength: 3 })
  const host = fc.oneof(
    fc.ipV4Extended(),
    fc.domain(),
    fc.ipV6().map((ip) => `[${ip}]`),
  )
  const text = fc.tuple(host, fc.nat(70_000), noise, fc.nat(40)).map(([host, port, noise, at]) => {
    const sound = `${host}:${port}`
    return sound.slice(0, at) + noise.join('') + sound.slice(at)
  })
  const property = fc.property(text, (text) => {
    const result = attempt(text)
    if (result instanceof Error) return void expect(result).toMatchObject(ONE_LINE)
    const { address } = parseAddress(text)
    expect(parseAddress(address)).toEqual({ address })
    expect(multiaddr(address).getComponents()).toHaveLength(2)
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
})

test.each([
  ['127.8.0.1:1', true, 'loopback'],
  ['[::1]:1', true, 'loopback'],
  ['[::ffff:127.0.0.1]:1', true, 'loopback'],
  ['localhost:1', true, 'loopback'],
  ['0.0.0.0:1', false, 'wildcard'],
  ['[::]:1', false, 'wildcard'],
  ['169.254.3.4:1', false, 'link-local'],
  ['224.0.0.1:1', false, 'multicast'],
  ['127.0.0.1.example:1', false, undefined],
  ['10.0.0.1:1', false, undefined],
  ['[2001:db8::1]:1', false, undefined],
])('knows who can reach %s', (address, loopback, why) => {
  expect(isLoopback(address)).toBe(loopback)
  expect(whyUnreachable(address)).toEqual(why && expect.stringContaining(why))
})
