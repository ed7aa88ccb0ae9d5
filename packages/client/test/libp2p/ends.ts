import type { Connection, MessageStream } from '@libp2p/interface'
import { multiaddr } from '@multiformats/multiaddr'
import { type Channel, type Protocol, SILENT_LOG, type Transport } from '@rangewave/protocol'
import { expect, onTestFinished } from 'vitest'
import { parseCredential } from '../../src/access/credential.js'
import { makeClaim } from '../../src/access/handshake.js'
import { parsePlace } from '../../src/libp2p/address.js'
import { Connections } from '../../src/libp2p/connections.js'
import { createHost, protocolId } from '../../src/libp2p/host.js'
import { inboundLimits } from '../../src/libp2p/limits.js'
import { listenOn } from '../../src/libp2p/listen.js'
import { StreamChannel } from '../../src/libp2p/stream-channel.js'
import { createTransport, generatePrivateKey, type TransportOptions } from '../../src/libp2p/load.js'

export const SECRET = 'ab'.repeat(32)

export const log = SILENT_LOG

export const oneLine = (code: string, part: string) => ({
  code,
  message: expect.stringMatching(new RegExp(`^[ -~]*${part}[ -~]*$`)),
})

export async function client(options: Partial<TransportOptions> = {}) {
  const transport = await createTransport({ log, ...options })
  onTestFinished(() => transport.close())
  return transport
}

/** A peer that echoes, and records its channels and the reasons why they closed. */
export async function server(options: Partial<TransportOptions> = {}) {
  const transport = await client({ listen: '127.0.0.1:0', ...options })
  const accepted: Channel[] = []
  const reasons: string[] = []
  transport.accept((channel) => {
    accepted.push(channel)
    channel.listen({ frame: (frame) => channel.send(frame), closed: (reason) => reasons.push(reason) })
  })
  return { ...transport, accepted, reasons, port: parsePlace(transport.address).port }
}

export async function expectEcho(channel: Channel) {
  channel.send(Buffer.from('hello'))
  expect(String(await new Promise((frame, closed) => channel.listen({ frame, closed })))).toBe('hello')
}

/** A bare libp2p node, to say what a transport never would. It ends no connection by itself. */
export async function bareHost(listen?: string) {
  return (await bareParts(listen)).node
}

async function bareParts(listen?: string) {
  const connections = Object.assign(new Connections(inboundLimits()), { opened() {} })
  const host = await createHost(await generatePrivateKey(), connections)
  onTestFinished(() => host.node.stop())
  if (listen !== undefined) await listenOn(host, [parsePlace(listen)], connections.limits.socketsMax)
  return host
}

export async function bareClient(to: Transport, credential = SECRET) {
  const host = await bareParts()
  const connect = () => host.node.dial(multiaddr(to.address), { force: true })
  const connection = await connect()
  /** Opens a stream, and works out the claim that the credential would make on it. */
  const open = async (protocol: Protocol) => {
    const stream = await connection.newStream(protocolId(protocol))
    const channel = new StreamChannel(stream, to.peer, protocol)
    const parties = { dialler: host.node.peerId.toString(), acceptor: to.peer, protocol }
    return { stream, channel, claim: makeClaim(parseCredential(credential), parties, await channel.read()) }
  }
  const admitted = async (protocol: Protocol) => {
    const opened = await open(protocol)
    opened.channel.send(opened.claim.frame)
    opened.claim.check(await opened.channel.read())
    opened.channel.admit('peer')
    return opened
  }
  /** The encrypted stream under yamux. */
  const wire = (connection as unknown as { muxer: { maConn: MessageStream } }).muxer.maConn
  return { host, connection, connect, wire, open, admitted }
}

export function closing(connection: Connection) {
  return new Promise((resolve) => connection.addEventListener('close', resolve))
}
