// Each test names something that we use of libp2p though it is not public, and fails if an update takes it away.
import { once } from 'node:events'
import { createServer, type AddressInfo, Socket } from 'node:net'
import type { Libp2p, MessageStream, MultiaddrConnection } from '@libp2p/interface'
import { expect, onTestFinished, test, vi } from 'vitest'
import { parsePlace } from '../../src/libp2p/address.js'
import { Connections } from '../../src/libp2p/connections.js'
import { createHost } from '../../src/libp2p/host.js'
import { createLibp2p, multiaddr } from '../../src/libp2p/libraries.js'
import { inboundLimits } from '../../src/libp2p/limits.js'
import { generatePrivateKey } from '../../src/libp2p/load.js'
import { bareClient, bareHost, client, expectEcho, oneLine, SECRET, server } from './ends.js'

// The bundle is what users run, and bundling could rename a class or a field.
vi.mock('../../src/libp2p/libraries.js', () => import('../../dist/libp2p/libraries.js'))

interface Buffered {
  byteLength: number
}

async function admittedClient() {
  const end = await bareClient(await server({ secret: SECRET }))
  return { ...end, ...(await end.admitted('data')) }
}

/** A host that shows each inbound socket before `coalesceWrites` wraps its `send`. */
async function hostThatShowsSockets(see: (socket: MultiaddrConnection) => void): Promise<Libp2p> {
  const connections = Object.assign(new Connections(inboundLimits()), { opened() {}, limitUnauthenticatedBytes: see })
  const host = await createHost(await generatePrivateKey(), parsePlace('127.0.0.1:0'), connections)
  await host.start()
  onTestFinished(() => host.stop())
  return host
}

test('yamux keeps an unfinished frame in `decoder.buffer`', async () => {
  const { connection, wire } = await admittedClient()
  const { buffer } = (connection as unknown as { muxer: { decoder: { buffer: Buffered } } }).muxer.decoder
  const startOfFrame = Buffer.concat([Buffer.from('000000000000000100010000', 'hex'), Buffer.alloc(100)])
  wire.push(startOfFrame)
  await expect.poll(() => buffer.byteLength, { timeout: 30_000 }).toBe(startOfFrame.length)
})

test('Noise reads lengths with `decoder.lengthDecoder`, which no longer throws on an empty buffer', async () => {
  const { wire, channel } = await admittedClient()
  const { decoder } = wire as unknown as { decoder: { lengthDecoder(buffer: Buffered): number } }
  const lengthDecoder = vi.spyOn(decoder, 'lengthDecoder')
  await expectEcho(channel)
  expect(lengthDecoder).toHaveReturnedWith(0)
  expect(lengthDecoder.mock.results.filter(({ type }) => type === 'throw')).toEqual([])
})

test('yamux writes through the `send` that we replace, so a window update shares the next packet', async () => {
  const { wire, channel } = await admittedClient()
  const sendData = vi.spyOn(wire as MessageStream & { sendData(data: { subarray(): Uint8Array }): unknown }, 'sendData')
  // An update that doubles the window leaves at once, and that can happen twice.
  for (let round = 0; round < 4; round++) await expectEcho(channel)
  const packets = sendData.mock.calls.map(([data]) => Buffer.from(data.subarray()).toString('hex'))
  const [update, hello] = ['00010000.{16}', `00000000.{24}${Buffer.from('hello').toString('hex')}`]
  expect(packets).toContainEqual(expect.stringMatching(`^${update}${hello}$`))
})

test('Noise writes through the `send` that we replace, so a message reaches the socket in one piece', async () => {
  const written: unknown[] = []
  const host = await hostThatShowsSockets((socket) => {
    const send = socket.send.bind(socket)
    socket.send = (data) => (written.push(data), send(data))
  })
  await host.handle('/test', () => {})
  await (await bareHost()).dialProtocol(host.getMultiaddrs(), '/test')
  expect(written).not.toEqual([])
  for (const data of written) expect(data).toBeInstanceOf(Uint8Array)
})

test('a connection has the very `timeline` object of its socket', async () => {
  const sockets: MultiaddrConnection[] = []
  const host = await hostThatShowsSockets((socket) => void sockets.push(socket))
  await host.handle('/test', () => {})
  await (await bareHost()).dialProtocol(host.getMultiaddrs(), '/test')
  expect(sockets).toHaveLength(1)
  expect(sockets[0]!.timeline).toBeTypeOf('object')
  expect(host.getConnections()[0]!.timeline).toBe(sockets[0]!.timeline)
})

test("a TCP connection keeps Node's socket in `socket`, which an unref'd transport unrefs", async () => {
  const { address, port } = await server()
  const unref = vi.spyOn(Socket.prototype, 'unref')
  onTestFinished(() => unref.mockRestore())
  await expectEcho(await (await client({ unref: true })).dial({ address }, 'data'))
  expect(unref.mock.contexts).toContainEqual(expect.objectContaining({ remotePort: port }))
})

test('the address manager calls `_updatePeerStoreAddresses` when a listener closes', async () => {
  await generatePrivateKey() // It fills in what libp2p needs on Node 20.
  const managerOf = (host: Libp2p) =>
    (host as unknown as { components: { addressManager: { _updatePeerStoreAddresses(): void } } }).components
      .addressManager
  expect(managerOf(await createLibp2p({ start: false }))._updatePeerStoreAddresses).toBeTypeOf('function')

  const host = await bareHost('127.0.0.1:0')
  const update = vi.spyOn(managerOf(host), '_updatePeerStoreAddresses')
  await host.stop()
  await expect.poll(() => update.mock.calls.length, { timeout: 30_000 }).toBeGreaterThan(0)
})

test('a dial to oneself fails with the words "dial self"', async () => {
  const peer = await server()
  await expect(peer.dial({ address: peer.address }, 'data')).rejects.toMatchObject(
    oneLine('UNAVAILABLE', 'that is this very peer'),
  )
})

test('a dial whose signal aborts fails with the word "aborted"', async () => {
  const dial = (await bareHost()).dial(multiaddr((await server()).address), { signal: AbortSignal.abort() })
  await expect(dial).rejects.toThrow('aborted')
})

test('a stream for an unknown protocol fails with the name `UnsupportedProtocolError`', async () => {
  const address = String((await bareHost('127.0.0.1:0')).getMultiaddrs()[0])
  await expect((await client()).dial({ address }, 'data')).rejects.toMatchObject(
    oneLine('UNAVAILABLE', 'does not speak'),
  )
})

test('a broken Noise handshake fails with the name `EncryptionFailedError`', async () => {
  const listener = createServer((socket) =>
    socket
      .on('error', () => {})
      .resume()
      .end('not libp2p\n'),
  )
  onTestFinished(() => void listener.close())
  await once(listener.listen(0, '127.0.0.1'), 'listening')
  const address = `127.0.0.1:${(listener.address() as AddressInfo).port}`
  await expect((await client()).dial({ address }, 'data')).rejects.toMatchObject(
    oneLine('UNAVAILABLE', 'broke off the handshake'),
  )
})

test("a failure to listen has the socket's error code in its message", async () => {
  await expect(server({ listen: (await server()).address })).rejects.toMatchObject(
    oneLine('INVALID_ARGUMENT', 'the port is in use'),
  )
})
