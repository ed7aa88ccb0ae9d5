import { once } from 'node:events'
import { createServer, type IncomingMessage } from 'node:http'
import { type AddressInfo, connect } from 'node:net'
import { CONNECTION_REFUSED } from '@rangewave/protocol'
import { expect, onTestFinished, test, vi } from 'vitest'
import { WebSocket } from 'ws'
import { parsePlace } from '../../src/libp2p/address.js'
import { WEB_SOCKET_MESSAGE_BYTES_MAX } from '../../src/libp2p/limits.js'
import { client, expectEcho, oneLine, SECRET, server } from './ends.js'

// The bundle is what users run, and bundling could rename a private part that the transport uses.
vi.mock('../../src/libp2p/libraries.js', () => import('../../dist/libp2p/libraries.js'))

const WS = '/ip4/127.0.0.1/tcp/0/ws'

test('a peer listens on several addresses, announces TCP first, and is reached by whichever works', async () => {
  const peer = await server({ listen: [WS, '127.0.0.1:0'], secret: SECRET })
  const [ws, tcp] = peer.listening
  expect([peer.address, peer.reach?.addresses]).toEqual([tcp, [ws]])
  const [gone, dialler] = [await server(), await client({ secret: SECRET })]
  await gone.close()
  await expectEcho(await dialler.dial({ address: gone.address, reach: peer.reach }, 'data'))
  await expectEcho(await dialler.dial({ address: peer.address }, 'data'))
})

test("a proxy gets the name and path that were given, and its failures never read as the peer's refusal", async () => {
  const requests: IncomingMessage[] = []
  const proxy = createServer((request, response) => void (requests.push(request), response.writeHead(502).end()))
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  const { port } = proxy.address() as AddressInfo
  const dialler = await client()
  const dial = () => dialler.dial({ address: `/dns4/localhost/tcp/${port}/ws/http-path/db%2Fone` }, 'data')
  await expect(dial()).rejects.toMatchObject(oneLine('UNAVAILABLE', 'HTTP 502'))
  expect(requests).toMatchObject([{ url: '/db/one', headers: { host: `localhost:${port}` } }])

  proxy.closeAllConnections()
  await once(proxy.close(), 'close')
  const { message } = await dial().catch((error) => error)
  expect(message).toContain('nothing listens')
  expect(message.endsWith(CONNECTION_REFUSED)).toBe(false)
})

test('a malformed frame or a long message ends its own connection, and nothing else', async () => {
  const peer = await server({ listen: WS })
  const harms = [
    (webSocket: WebSocket) => webSocket.send(Buffer.of(0xff), { binary: false }),
    (webSocket: WebSocket) => webSocket.send(Buffer.alloc(WEB_SOCKET_MESSAGE_BYTES_MAX + 1)),
  ]
  for (const harm of harms) {
    const webSocket = new WebSocket(`ws://127.0.0.1:${peer.port}`).on('error', () => {})
    await once(webSocket, 'open')
    harm(webSocket)
    await new Promise((resolve) => webSocket.on('close', resolve))
  }
  await expectEcho(await (await client()).dial(peer, 'data'))
})

test('a web page cannot open a WebSocket', async () => {
  const { port } = await server({ listen: WS })
  await expect(
    once(new WebSocket(`ws://127.0.0.1:${port}`, { origin: 'https://page.example' }), 'open'),
  ).rejects.toThrow('401')
})

test('sockets beyond the bound are closed, and silent ones do not hold up a stop', async () => {
  const peer = await server({ listen: WS, socketsMax: 2 })
  const open = async () => {
    const socket = connect(parsePlace(peer.address).port, '127.0.0.1').on('error', () => {})
    onTestFinished(() => void socket.destroy())
    await once(socket.resume(), 'connect')
    return { socket, closed: new Promise((resolve) => socket.on('close', resolve)) }
  }
  const [first, second, third] = [await open(), await open(), await open()]
  await third.closed
  expect([first.socket.closed, second.socket.closed]).toEqual([false, false])
  await Promise.all([peer.close(), first.closed, second.closed])
})

test('a hang-up closes the socket at the other end', async () => {
  const [peer, dialler] = [await server({ listen: WS }), await client()]
  const channel = await dialler.dial(peer, 'data')
  const closed = new Promise((closed) => channel.listen({ frame: () => {}, closed }))
  peer.hangUp(dialler.peer)
  expect(await closed).toContain('closed')
})
