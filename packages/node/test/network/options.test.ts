import { expect, test } from 'vitest'
import { addressesIn } from '../../src/daemon/peer-addresses.js'
import { configOf, type PeerOptions } from '../../src/daemon/peer-options.js'

const secret = 'ab'.repeat(32)

test('addresses come as lists or with commas, and each mode has its default', () => {
  expect(addressesIn({ listen: ['127.0.0.1:1, /ip4/127.0.0.1/tcp/2/ws'] }).listen).toHaveLength(2)
  expect(addressesIn({}).listen).toEqual(['127.0.0.1:7400'])
  expect(addressesIn({ discover: true, secret }).listen).toEqual(['0.0.0.0:7400'])
  expect(addressesIn({ relayed: true }).listen).toEqual([])
})

test.each<[PeerOptions, string]>([
  [{ relayed: true, listen: '127.0.0.1:1' }, 'opens no port'],
  [{ relayed: true, announce: 'db:1' }, 'opens no port'],
  [{ discover: true, listen: '127.0.0.1:1' }, 'needs a secret'],
  [{ discover: true, join: 'db:1', secret }, 'not both'],
  [{ listen: '127.0.0.1:1,/ip4/0.0.0.0/tcp/2/ws' }, 'needs a secret'],
  [{ listen: '/ip4/127.0.0.1/tcp/443/wss' }, "a proxy's"],
  [{ announce: '/dns/db/tcp/443/wss' }, 'none is listened on'],
  [{ listen: '/ip4/127.0.0.1/tcp/2/ws', announce: '/dns/db/tcp/443/wss' }, 'needs a secret'],
  [{ listen: 'db:1/p2p-circuit' }, 'give --relayed'],
  [{ listen: [] }, 'from 1 to 8'],
  [{ listen: 7400 as never }, 'must be an address'],
  [{ http: '/ip4/127.0.0.1/tcp/80/ws' }, 'host:port'],
  [{ cors: 'https://app.example' }, 'give --http'],
])('refuses %j', (options, cause) => {
  expect(() => configOf(options) && addressesIn(options)).toThrow(cause)
})
