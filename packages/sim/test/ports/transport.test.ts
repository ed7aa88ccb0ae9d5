import { FRAME_BYTES_MAX, PROTOCOLS, type Channel, type Protocol, type Transport } from '@rangewave/protocol'
import { expect } from 'vitest'
import { contract, sleep } from './adapters.js'

const UNAVAILABLE = { code: 'UNAVAILABLE' }

function merge(channel: Channel) {
  const frames: Buffer[] = []
  const reasons: string[] = []
  let wake = () => {}
  channel.listen({
    frame: (frame) => (frames.push(Buffer.from(frame)), wake()),
    closed: (reason) => (reasons.push(reason), wake()),
  })
  const until = async (done: () => boolean) => {
    while (!done()) await new Promise<void>((resolve) => (wake = resolve))
  }
  return {
    reasons,
    frames: (count: number) => until(() => frames.length >= count || reasons.length > 0).then(() => frames),
    closed: () => until(() => reasons.length > 0).then(() => frames.map(String)),
  }
}

/** Returns the channels accepted so far. */
function serve(transport: Transport) {
  const accepted: Channel[] = []
  transport.accept((channel) => accepted.push(channel))
  return accepted
}

function echo(transport: Transport) {
  transport.accept((channel) => channel.listen({ frame: (frame) => channel.send(frame), closed() {} }))
  return transport
}

const dial = (from: Transport, { address, peer }: Transport, protocol: Protocol = 'data') =>
  from.dial({ address, peer }, protocol)

async function expectEcho(channel: Channel) {
  channel.send(Buffer.from('hello'))
  expect((await merge(channel).frames(1)).map(String)).toEqual(['hello'])
}

contract('Transport', (clause) => {
  clause('tells each end the peer, the protocol and the role', async ({ peer, client }) => {
    const server = await peer('a')
    const accepted = serve(server)
    const uses = [...PROTOCOLS.map((protocol) => [protocol, 'peer']), ['data', 'read'], ['data', 'write']]
    for (const [protocol, role] of uses as [Protocol, Channel['role']][]) {
      const dialler = await client(role)
      expect(dialler.address).toBe('')
      const channel = await dialler.dial({ address: server.address }, protocol)
      expect(channel).toMatchObject({ peer: server.peer, protocol, role: 'peer' })
      expect(accepted.pop()).toMatchObject({ peer: dialler.peer, protocol, role })
    }
  })

  clause('delivers whole frames in order, from empty to the largest', async ({ peer, client }) => {
    const channel = await dial(await client(), echo(await peer('a')))
    const sizes = [0, 1, FRAME_BYTES_MAX, 0, 5_000_000, ...Array.from({ length: 3000 }, (_, n) => n)]
    const sent = sizes.map((size, index) => Buffer.alloc(size, `${index},`))
    for (const frame of sent) channel.send(frame)
    expect(channel.backlogBytes).toBeGreaterThan(FRAME_BYTES_MAX)
    const received = await merge(channel).frames(sent.length)
    expect(received.map((frame, index) => frame.equals(sent[index]!))).toEqual(sent.map(() => true))
    expect(channel.backlogBytes).toBe(0)
  })

  clause('keeps frames, and the close after them, for a late listener', async ({ peer, client, clock }) => {
    const server = await peer('a')
    server.accept((channel) => {
      for (const word of ['one', 'two']) channel.send(Buffer.from(word))
      channel.close('done')
    })
    const channel = await dial(await client(), server)
    await sleep(clock, 50)
    expect(await merge(channel).closed()).toEqual(['one', 'two'])
  })

  clause('sends what was queued before a close, and tells each end once', async ({ peer, client, clock }) => {
    const server = await peer('a')
    const accepted = serve(server)
    const channel = await dial(await client(), server)
    const [near, far] = [merge(channel), merge(accepted[0]!)]
    channel.send(Buffer.from('last'))
    channel.close('enough')
    channel.close('again')
    channel.send(Buffer.from('too late'))
    expect(await far.closed()).toEqual(['last'])
    await sleep(clock, 20)
    expect([near.reasons, far.reasons.length]).toEqual([['enough'], 1])
  })

  clause('gives no frame to a listener that has closed its channel', async ({ peer, client }) => {
    const server = await peer('a')
    const heard: string[] = []
    server.accept((channel) =>
      channel.listen({ frame: (frame) => (heard.push(String(frame)), channel.close('enough')), closed() {} }),
    )
    const channel = await dial(await client(), server)
    for (const word of ['one', 'two']) channel.send(Buffer.from(word))
    await merge(channel).closed()
    expect(heard).toEqual(['one'])
  })

  clause('closes only the channel that is given too long a frame', async ({ peer, client }) => {
    const [dialler, server] = [await client(), echo(await peer('a'))]
    const [doomed, other] = [await dial(dialler, server), await dial(dialler, server)]
    doomed.send(Buffer.alloc(FRAME_BYTES_MAX + 1))
    expect(await merge(doomed).closed()).toEqual([])
    await expectEcho(other)
  })

  clause('fails a dial before `accept`, to the wrong id, to itself and after `close`', async ({ peer }) => {
    const [a, b, c] = [echo(await peer('a')), await peer('b'), echo(await peer('c'))]
    await expect(dial(a, b)).rejects.toMatchObject(UNAVAILABLE)
    await expectEcho(await dial(a, echo(b)))
    await expect(a.dial({ address: b.address, peer: c.peer }, 'data')).rejects.toMatchObject(UNAVAILABLE)
    await expect(dial(a, a)).rejects.toMatchObject(UNAVAILABLE)
    await b.close()
    await expect(dial(a, b)).rejects.toMatchObject(UNAVAILABLE)
    await expect(dial(b, a)).rejects.toMatchObject(UNAVAILABLE)
  })

  clause('reaches a restarted peer at once, at its old address or a new one', async ({ peer, client }) => {
    const dialler = await client()
    let server = echo(await peer('a'))
    for (const address of [server.address, undefined]) {
      await expectEcho(await dial(dialler, server))
      await server.close()
      await expect(dial(dialler, server)).rejects.toMatchObject(UNAVAILABLE)
      server = echo(await peer('a', address))
    }
    await expectEcho(await dial(dialler, server))
  })

  clause('lets two peers dial each other many times at once', async ({ peer }) => {
    const [a, b] = [echo(await peer('a')), echo(await peer('b'))]
    const channels = await Promise.all(Array.from({ length: 140 }, (_, n) => (n % 2 ? dial(a, b) : dial(b, a))))
    await Promise.all(channels.map(expectEcho))
  })

  clause('hangs up on one peer in both directions, and then dials it afresh', async ({ peer }) => {
    const [a, b, c] = [echo(await peer('a')), echo(await peer('b')), echo(await peer('c'))]
    const ends = [merge(await dial(a, b)), merge(await dial(b, a))]
    const untouchedSince = await dial(a, c)
    a.hangUp(b.peer)
    const fresh = await dial(a, b)
    await Promise.all(ends.map((end) => end.closed()))
    await expectEcho(fresh)
    await expectEcho(untouchedSince)
  })

  clause('sends what is queued when it closes', async ({ peer, client }) => {
    const [dialler, server] = [await client(), await peer('a')]
    const accepted = serve(server)
    const channel = await dial(dialler, server)
    const [near, far] = [merge(channel), merge(accepted[0]!)]
    channel.send(Buffer.from('goodbye'))
    await dialler.close()
    expect(await far.closed()).toEqual(['goodbye'])
    expect(await near.closed()).toEqual([])
  })
})
