import { execFile } from 'node:child_process'
import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { connect, createServer, type AddressInfo, type Socket } from 'node:net'
import { networkInterfaces } from 'node:os'
import { promisify } from 'node:util'
import { PROTOCOLS } from '@rangewave/protocol'
import { expect, onTestFinished, test, vi } from 'vitest'
import { deriveToken } from '../../src/access/credential.js'
import { parseAddress, parsePlace, toMultiaddr } from '../../src/libp2p/address.js'
import { ownPlace } from '../../src/libp2p/resolve.js'
import { createTransport } from '../../src/libp2p/load.js'
import { bareHost, client, expectEcho, log, oneLine, SECRET, server } from './ends.js'

vi.mock('node:dns/promises', { spy: true })
vi.mock('node:os', { spy: true })

function resolveNextTo(...hosts: string[]) {
  vi.mocked(lookup).mockResolvedValueOnce(hosts.map((address) => ({ address, family: 4 })) as never)
}

/** A TCP server that is no peer. */
async function stranger(greet: (socket: Socket) => void, host = '127.0.0.1', port = 0) {
  const listener = createServer((socket) => greet(socket.on('error', () => {}).resume())).listen(port, host)
  onTestFinished(() => void listener.close())
  await once(listener, 'listening')
  return parseAddress(`${host}:${(listener.address() as AddressInfo).port}`)
}

/** A peer behind a relay that shows its sockets. */
async function relayed() {
  const { port } = await server()
  const sockets: Socket[] = []
  const relay = await stranger((socket) => {
    sockets.push(socket)
    socket.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(socket)
  })
  return { relay, sockets }
}

test('200 quick connects from one host all succeed', async () => {
  const peer = await server({ secret: SECRET })
  const visit = async () => {
    const visitor = await createTransport({ secret: SECRET, log })
    await expectEcho(await visitor.dial(peer, 'data'))
    await visitor.close()
  }
  for (let round = 0; round < 10; round++) await Promise.all(Array.from({ length: 20 }, visit))
  expect(new Set(peer.accepted.map((channel) => channel.peer)).size).toBe(200)
})

test('dials that overlap share one connection', async () => {
  const [{ relay, sockets }, dialler] = [await relayed(), await client()]
  await Promise.all(PROTOCOLS.map(async (protocol) => expectEcho(await dialler.dial(relay, protocol))))
  expect(sockets).toHaveLength(1)
})

test('a connection that died unnoticed does not fail the next dial', async () => {
  const [{ relay, sockets }, dialler] = [await relayed(), await client()]
  await dialler.dial(relay, 'data')
  // As a rebooted machine does, it answers the next packet with a reset.
  sockets[0]!
    .unpipe()
    .once('data', () => sockets[0]!.resetAndDestroy())
    .resume()
  await expectEcho(await dialler.dial(relay, 'data'))
  expect(sockets).toHaveLength(2)
})

test('`localhost` resolves as the system has it', async () => {
  const peer = await server({ listen: 'localhost:0' })
  await expectEcho(await (await client()).dial(parseAddress(`localhost:${peer.port}`), 'data'))
})

// Only Linux answers on the whole of 127.0.0.0/8.
test.runIf(process.platform === 'linux')('a name is resolved at each dial, and each address is tried', async () => {
  const wanted = await server()
  const other = await server({ listen: `127.0.0.2:${wanted.port}` })
  await stranger(() => {}, '127.0.0.3', wanted.port)
  const dialler = await client()
  const name = parseAddress(`peers.test:${wanted.port}`)

  resolveNextTo('127.0.0.4', '127.0.0.3', '127.0.0.2', '127.0.0.1')
  await expectEcho(await dialler.dial({ ...name, peer: wanted.peer }, 'data'))
  resolveNextTo('127.0.0.2')
  expect((await dialler.dial(name, 'data')).peer).toBe(other.peer)
  vi.mocked(lookup).mockRejectedValueOnce(new Error('ENOTFOUND'))
  await expect(dialler.dial(name, 'data')).rejects.toMatchObject(oneLine('UNAVAILABLE', 'does not resolve'))
})

test.runIf(process.platform === 'linux')('dials to a name take its peers in turn, for each protocol', async () => {
  const one = await server()
  const two = await server({ listen: `127.0.0.2:${one.port}` })
  const dialler = await client()
  const peers = []
  for (const protocol of ['overlay', 'data', 'overlay', 'overlay'] as const) {
    resolveNextTo('127.0.0.1', '127.0.0.2')
    peers.push((await dialler.dial(parseAddress(`peers.test:${one.port}`), protocol)).peer)
  }
  expect(peers).toEqual([one.peer, one.peer, two.peer, one.peer])
})

test('a failed dial says why in one line', async () => {
  const [gone, newer, dialler] = [await server(), await bareHost('127.0.0.1:0'), await client()]
  await newer.handle('/rangewave/data/2.0.0', () => {})
  const cases = [
    [await stranger(() => {}), 'no answer within 3 s'],
    [await stranger((socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n')), 'may not be a Rangewave peer'],
    [parseAddress(String(newer.getMultiaddrs()[0])), 'does not speak /rangewave/data/1.0.0'],
    [{ address: (await server()).address, peer: gone.peer }, 'another peer answers'],
    [gone, 'connection refused'],
    [{ address: 'nonsense' }, 'is not an address'],
  ] as const
  await gone.close()
  const errors = await Promise.all(cases.map(([to]) => dialler.dial(to, 'data').catch((error) => error)))
  expect(errors).toMatchObject(cases.map(([, cause]) => oneLine('UNAVAILABLE', cause)))
})

test('closing ends the dials under way', async () => {
  const dialler = await client()
  const dial = dialler.dial(await stranger(() => void dialler.close()), 'data')
  await expect(dial).rejects.toMatchObject(oneLine('UNAVAILABLE', 'this end is closed'))
})

test('a peer is unharmed by bytes that are not libp2p', async () => {
  const peer = await server()
  const socket = connect(peer.port, '127.0.0.1').on('error', () => {})
  await new Promise((resolve) => socket.end(Buffer.alloc(5000, 0xff)).resume().on('close', resolve))
  await expectEcho(await (await client()).dial(peer, 'data'))
})

test('bad options are refused in one line', async () => {
  const cases = [
    [{ listen: (await server()).address }, 'the port is in use'],
    [{ listen: '192.0.2.1:0' }, 'not an address of this machine'],
    [{ listen: '7400' }, 'is not an address'],
    [{ announce: 'seed' }, 'is not an address'],
    [{ secret: deriveToken(SECRET, 'write') }, 'this is a client token'],
    [{ privateKey: Buffer.from('junk') }, 'private key is damaged'],
  ] as const
  for (const [options, cause] of cases) {
    await expect(server(options)).rejects.toMatchObject(oneLine('INVALID_ARGUMENT', cause))
  }
})

test('the announced address is the one given, with the real port for port 0', async () => {
  expect((await server({ announce: 'seed.test:7400' })).address).toBe('/dns/seed.test/tcp/7400')
  const peer = await server({ announce: 'localhost:0' })
  expect(peer.address).toMatch(/^\/dns\/localhost\/tcp\/[1-9]/)
  await expectEcho(await (await client()).dial(peer, 'data'))
})

test.each([
  ['0.0.0.0:1', ['169.254.0.9', '2001:db8::9', '10.0.0.9'], '/ip4/10.0.0.9/tcp/1'],
  ['[::]:1', ['fe80::9', '10.0.0.9', '2001:db8::9'], '/ip6/2001:db8::9/tcp/1'],
  ['[::]:1', ['fe80::9', '10.0.0.9'], '/ip4/10.0.0.9/tcp/1'],
  ['0.0.0.0:1', [], '/ip4/127.0.0.1/tcp/1'],
])('listening on %s with %j announces %s', (listen, addresses, expected) => {
  const eth0 = addresses.map((address) => ({ address, family: address.includes(':') ? 'IPv6' : 'IPv4' }))
  vi.mocked(networkInterfaces).mockReturnValueOnce({ eth0 } as never)
  expect(toMultiaddr(ownPlace(parsePlace(listen)))).toBe(expected)
})

test('nothing keeps the process alive after `close`', async () => {
  const script = `
    import { createTransport } from '@rangewave/client'
    const [peer, visitor] = [await createTransport({ listen: '127.0.0.1:0' }), await createTransport({})]
    peer.accept(() => {})
    await visitor.dial(peer, 'data')
    await Promise.all([peer.close(), visitor.close()])
    setTimeout(() => setImmediate(() => console.log(process.getActiveResourcesInfo().join())), 100)`
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', script])
  expect(stdout).not.toMatch(/Timeout|TCP/)
})
