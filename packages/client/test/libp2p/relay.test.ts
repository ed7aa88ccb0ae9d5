import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { type Channel, circuitAddress, CONNECTION_REFUSED, type Endpoint, type Transport } from '@rangewave/protocol'
import { expect, onTestFinished, test, vi } from 'vitest'
import { deriveToken } from '../../src/access/credential.js'
import { parseAddress } from '../../src/libp2p/address.js'
import { Circuits } from '../../src/libp2p/circuits.js'
import { RELAY_PING_MS, RELAY_SILENT_PINGS_MAX } from '../../src/libp2p/limits.js'
import { bareClient, client, expectEcho, oneLine, SECRET, server } from './ends.js'

// The bundle is what users run, and bundling could rename a private part that the relay uses.
vi.mock('../../src/libp2p/libraries.js', () => import('../../dist/libp2p/libraries.js'))

const secret = SECRET

/** A relayed peer that echoes, and the endpoint by which others know it. */
async function relayedBy(...relays: Endpoint[]) {
  const transport = await client({ relayed: true, secret })
  transport.accept((channel) => channel.listen({ frame: (frame) => channel.send(frame), closed: () => {} }))
  const reservations = await Promise.all(relays.map((relay) => transport.reserve!(relay)))
  const addresses = relays.map(({ address, peer }) => circuitAddress(address, peer))
  const endpoint = { peer: transport.peer, address: transport.address, reach: { revision: 1, addresses, relays: [] } }
  return { transport, endpoint, reservations }
}

/** Passes bytes on to a peer. After `forget` it drops those of the connections that it has. */
async function natBefore({ port, peer }: { port: number; peer: string }) {
  const sockets: Socket[] = []
  const listener = createServer((inner) => {
    const outer = connect(port, '127.0.0.1')
    for (const socket of [inner, outer]) sockets.push(socket.on('error', () => {}))
    inner.pipe(outer).pipe(inner)
  })
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    listener.close()
  })
  await once(listener.listen(0, '127.0.0.1'), 'listening')
  const { address } = parseAddress(`127.0.0.1:${(listener.address() as AddressInfo).port}`)
  return { address, peer, forget: () => sockets.forEach((socket) => socket.unpipe()) }
}

const closeOf = (channel: Channel) => new Promise((closed) => channel.listen({ frame: () => {}, closed }))

test('a relayed peer is reached by a client, by another relayed peer, and by its relay', async () => {
  const relay = await server({ secret })
  const [one, other] = [await relayedBy(relay), await relayedBy(relay)]
  const diallers: Transport[] = [await client({ secret: deriveToken(secret, 'read') }), other.transport, relay]
  for (const dialler of diallers) {
    const channel = await dialler.dial(one.endpoint, 'data')
    expect(channel.peer).toBe(one.transport.peer)
    await expectEcho(channel)
  }
  const typed = parseAddress(`127.0.0.1:${relay.port}/p2p-circuit/p2p/${one.transport.peer}`)
  await expectEcho(await (await client({ secret })).dial(typed, 'admin'))
})

test.each(['127.0.0.1:0', '/ip4/127.0.0.1/tcp/0/ws'])(
  "a circuit by %s carries far more than libp2p's limit",
  async (listen) => {
    const { endpoint } = await relayedBy(await server({ secret, listen }))
    const channel = await (await client({ secret })).dial(endpoint, 'raft')
    const sent = Buffer.alloc(6 << 20, 'row')
    channel.send(sent)
    const echoed = await new Promise<Uint8Array>((frame, closed) => channel.listen({ frame, closed }))
    expect(sent.equals(echoed)).toBe(true)
  },
)

test('a relay carries nothing for a stranger, and keeps reservations for members', async () => {
  const relay = await server({ secret })
  const { endpoint } = await relayedBy(relay)
  const { host, connection, admitted } = await bareClient(relay)
  const circuit = () => new Circuits(host).dial(connection, endpoint.peer, AbortSignal.timeout(30_000), () => {})
  await expect(circuit()).rejects.toThrow()
  await admitted('data')
  expect(String((await circuit()).remotePeer)).toBe(endpoint.peer)

  const reader = await bareClient(relay, deriveToken(secret, 'write'))
  await reader.admitted('data')
  await expect(new Circuits(reader.host).reserve(reader.connection)).rejects.toThrow('PERMISSION_DENIED')
})

test("a relay ends a circuit when its dialler's channel ends, though the dialler would keep it", async () => {
  const relay = await server({ secret })
  const { endpoint } = await relayedBy(relay)
  const { host, connection, admitted } = await bareClient(relay)
  await admitted('data')
  const circuit = await new Circuits(host).dial(connection, endpoint.peer, AbortSignal.timeout(30_000), () => {})
  relay.accepted.at(-1)!.close('the token was revoked')
  await expect.poll(() => circuit.status, { timeout: 30_000 }).not.toBe('open')
  expect(connection.status).toBe('open')
})

test("a lost relay is passed over, and its refusal never reads as the peer's", async () => {
  const [first, second, dialler] = [await server({ secret }), await server({ secret }), await client({ secret })]
  const { endpoint, reservations } = await relayedBy(first, second)
  const closed = closeOf(await dialler.dial(endpoint, 'raft'))
  await first.close()
  await Promise.all([closed, reservations[0]!.lost])
  await expectEcho(await dialler.dial(endpoint, 'raft'))

  await second.close()
  const { message } = await dialler.dial(endpoint, 'raft').catch((error) => error)
  expect(message).toContain('the relay does not answer')
  expect(message.endsWith(CONNECTION_REFUSED)).toBe(false)
  const unknown = dialler.dial({ ...endpoint, reach: undefined }, 'raft')
  await expect(unknown).rejects.toMatchObject(oneLine('UNAVAILABLE', 'no relay that is known'))
})

test('after a NAT has forgotten a connection, its reservation is lost, and a new one ends the dead circuits', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => void vi.useRealTimers())
  const [relay, dialler] = [await server({ secret }), await client({ secret })]
  const nat = await natBefore(relay)
  const { transport, endpoint, reservations } = await relayedBy(nat)
  endpoint.reach.addresses = [circuitAddress(relay.address, relay.peer)]
  const closed = closeOf(await dialler.dial(endpoint, 'raft'))

  nat.forget()
  vi.advanceTimersByTime((RELAY_SILENT_PINGS_MAX + 1) * RELAY_PING_MS)
  await reservations[0]!.lost
  await transport.reserve!(nat)
  await closed
  await expectEcho(await dialler.dial(endpoint, 'raft'))
  await expectEcho(await relay.dial(endpoint, 'raft'))
})
