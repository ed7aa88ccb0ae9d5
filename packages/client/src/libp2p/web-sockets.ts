// libp2p's WebSocket transport, with what it lacks for a server that strangers can reach. `web-sockets.test.ts` fails
// if a private part that is used here has gone.
import { once } from 'node:events'
import type { IncomingMessage } from 'node:http'
import type { Server, Socket } from 'node:net'
import type { Connection, Listener, Transport } from '@libp2p/interface'
import type { WebSocket, WebSocketServer } from 'ws'
import { type Place, toHostPort, toMultiaddr } from './address.js'
import { type Host, unavailable } from './host.js'
import { importWebSockets, multiaddr } from './libraries.js'
import { HANDSHAKE_TIMEOUT_MS, SILENCE_TIMEOUT_MS, WEB_SOCKET_MESSAGE_BYTES_MAX } from './limits.js'

interface WebSocketListener extends Listener {
  server: Server
  wsServer: WebSocketServer
  sockets: Set<Socket>
  onWsServerConnection(webSocket: WebSocket, request: IncomingMessage): void
}

/** `ip` is the address to connect to. A proxy picks the site, and its certificate, by the name in `place`. */
export async function dialWebSocket(
  host: Host,
  place: Place,
  ip: Place,
  options: { signal: AbortSignal; onProgress: () => void },
): Promise<Connection> {
  const [{ webSockets }, { WebSocket }] = await importWebSockets()
  const { secure, path = '' } = place.webSocket ?? {}

  // libp2p would use the global `WebSocket`, which Node 20 lacks, and which tells nothing of why it failed.
  async function connect(): Promise<WebSocket> {
    const webSocket = new WebSocket(`${secure ? 'wss' : 'ws'}://${toHostPort(ip)}/${decodeURIComponent(path)}`, {
      headers: { host: toHostPort(place) },
      ...(place.kind.startsWith('dns') && { servername: place.host }),
      maxPayload: WEB_SOCKET_MESSAGE_BYTES_MAX,
      perMessageDeflate: false,
    })
    webSocket.binaryType = 'arraybuffer'
    webSocket.on('upgrade', ({ socket }) => {
      guard(webSocket, socket)
      if (host.isUnrefed) socket.unref()
    })
    webSocket.on('error', () => undefined)
    try {
      await once(webSocket, 'open', options)
      return webSocket
    } catch (error) {
      webSocket.terminate()
      throw explain(error as NodeJS.ErrnoException)
    }
  }

  const transport = Object.assign(webSockets()(host.parts), { _connect: connect })
  return transport.dial(multiaddr(toMultiaddr(ip)), { upgrader: host.parts.upgrader, ...options })
}

/** A transport whose listeners each take at most `socketsMax` sockets. */
export async function listeningWebSockets(host: Host, socketsMax: number): Promise<Transport> {
  const [{ webSockets }] = await importWebSockets()
  const transport = webSockets()(host.parts)
  const createListener = transport.createListener.bind(transport)
  transport.createListener = (options) => bounded(createListener(options) as WebSocketListener, socketsMax)
  return transport
}

function bounded(listener: WebSocketListener, socketsMax: number): Listener {
  const deadlines = new WeakMap<Socket, NodeJS.Timeout>()
  const accept = listener.onWsServerConnection.bind(listener)
  listener.wsServer.options.maxPayload = WEB_SOCKET_MESSAGE_BYTES_MAX
  // A browser lets any page open a WebSocket to loopback, where a peer may have no secret. Only browsers send an origin.
  listener.wsServer.options.verifyClient = ({ origin }: { origin: string | undefined }) => origin === undefined
  listener.server.maxConnections = socketsMax
  listener.server.on('connection', (socket) => {
    const deadline = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS)
    deadlines.set(socket, deadline)
    socket.on('error', () => undefined).on('close', () => clearTimeout(deadline))
    // libp2p would add it only at its first byte, and as it closes, wait for one that has sent none.
    listener.sockets.add(socket)
    socket.on('close', () => listener.sockets.delete(socket))
  })
  listener.onWsServerConnection = (webSocket, request) => {
    clearTimeout(deadlines.get(request.socket))
    guard(webSocket, request.socket)
    accept(webSocket, request)
  }
  return listener
}

function guard(webSocket: WebSocket, socket: Socket): void {
  // libp2p listens for no error, so a malformed frame would end the process.
  webSocket.on('error', () => webSocket.terminate())
  // It aborts with a close code that `ws` refuses to send, which would leave the socket open. Channels have sent
  // what they had before their connection closes.
  webSocket.close = () => webSocket.terminate()
  // Noise sends a packet's length and its bytes apart, which would be two TCP segments.
  const send = webSocket.send.bind(webSocket)
  webSocket.send = (data: Uint8Array) => {
    socket.cork()
    send(data)
    process.nextTick(() => socket.uncork())
  }
  // `ws` clears the socket's timeout as it takes the socket over.
  setImmediate(() => socket.setTimeout(SILENCE_TIMEOUT_MS, () => webSocket.terminate()))
}

/** No cause ends in `CONNECTION_REFUSED`: what refuses may be a proxy, with a live peer behind it. */
function explain(error: NodeJS.ErrnoException): Error {
  if (error.code === 'ECONNREFUSED') return unavailable('nothing listens there for WebSockets')
  if (error.code === 'EPROTO') return unavailable('what answers there does not speak TLS: write /ws for /tls/ws')
  const status = /Unexpected server response: (\d+)/.exec(error.message)?.[1]
  if (status)
    return unavailable(`the answer was HTTP ${status}, and no WebSocket: check the proxy, and the peer behind it`)
  return error
}
