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
import { listenOn } from '../../src/libp2p/listen.js'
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

/** A host that shows each inbound socket. */
async function hostThatShowsSockets(see: (socket: MultiaddrConnection) => void): Promise<Libp2p> {
  const connections = Object.assign(new Connections(inboundLimits()), { opened() {}, limitUnauthenticatedBytes: see })
  const host = await createHost(await generatePrivateKey(), connections)
  onTestFinished(() => host.node.stop())
  await listenOn(host, [parsePlace('127.0.0.1:0')], connections.limits.socketsMax)
  return host.node
}

test('yamux keeps an unfinished frame in `decoder.buffer`', async () => {
  const { connection, wire } = await admittedClient()
  const { buffer } = (connection as unknown as { muxer: { decoder: { buffer: Buffered } } }).muxer.decoder
  const startOfFrame = Buffer.concat([Buffer.from('000000000000000100010000', 'hex'), Buffer.alloc(100)])
  wire.push(startOfFrame)
  await expect.poll(() => buffer.byteLength, { timeout: 30_000 }).toBe(startOfFrame.length)
})

test('short messages pass by the buffers of Noise and yamux, in one write each and with no window update', async () => {
  const { wire, channel } = await admittedClient()
  await expectEcho(channel)
  const noise = wire as MessageStream & { stream: { socket: Socket }; sendData(): void; onData(): void }
  const [sendData, onData] = [vi.spyOn(noise, 'sendData'), vi.spyOn(noise, 'onData')]
  const write = vi.spyOn(noise.stream.socket, 'write')
  for (let round = 0; round < 20; round++) await expectEcho(channel)
  expect(sendData).not.toHaveBeenCalled()
  expect(onData).not.toHaveBeenCalled()
  expect(write).toHaveBeenCalledTimes(20)
})

test('a packet that is not authentic ends the connection', async () => {
  const { wire, channel } = await admittedClient()
  await expectEcho(channel)
  const { socket } = (wire as unknown as { stream: { socket: Socket } }).stream
  socket.write(Buffer.concat([Buffer.of(0, 40), Buffer.alloc(40)]))
  await expect.poll(() => socket.destroyed, { timeout: 30_000 }).toBe(true)
})

test('a connection can be aborted while its socket is closing', async () => {
  const { connection } = await admittedClient()
  const closed = (connection as unknown as { maConn: MultiaddrConnection }).maConn.close().catch(() => {})
  expect(() => connection.abort(new Error('hung up'))).not.toThrow()
  await closed
  expect(connection.status).not.toBe('open')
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
