import { createHash, randomBytes } from 'node:crypto'
import type { Libp2p, MessageStream, Stream, StreamMuxerFactory } from '@libp2p/interface'
import { FRAME_BYTES_MAX } from '@rangewave/protocol'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { createLibp2p, noise, tcp, yamux } from '../../src/libp2p/libraries.js'
import { generatePrivateKey } from '../../src/libp2p/load.js'
import { boundedYamux } from '../../src/libp2p/muxer.js'
import { StreamChannel } from '../../src/libp2p/stream-channel.js'
import { controlValue, PLAIN_WINDOW_UPDATE } from '../../src/libp2p/yamux-header.js'

// A keep-alive ping would end a stall, and hide it.
vi.mock('../../src/libp2p/limits.js', async (real) => ({ ...(await real()), KEEP_ALIVE_MS: 600_000 }))

const KIB = 1024
const MIB = 1024 * KIB

/** yamux as it comes, with the window of the specification. */
const stockYamux = yamux({ keepAliveInterval: 600_000 })

/** The flow control of Rangewave 0.1.0: a 1 MiB window, with updates held until they are 32 or grant 256 KiB. */
function releasedYamux(): StreamMuxerFactory {
  const streamOptions = { initialStreamWindowSize: MIB, maxStreamWindowSize: MIB }
  const factory = yamux({ keepAliveInterval: 600_000, streamOptions })()
  const createStreamMuxer = (connection: MessageStream) => {
    const send = connection.send.bind(connection)
    const held: Uint8Array[] = []
    connection.send = (frame) => {
      held.push(frame.subarray())
      const grants = held.map((each) => controlValue(each, PLAIN_WINDOW_UPDATE) ?? Infinity)
      const waits = grants.reduce((sum, bytes) => sum + bytes) < 256 * KIB && held.length < 32
      return waits || send(Buffer.concat(held.splice(0)))
    }
    return factory.createStreamMuxer(connection)
  }
  return { protocol: factory.protocol, createStreamMuxer }
}

type Muxer = () => StreamMuxerFactory

async function host(muxer: Muxer): Promise<Libp2p> {
  await generatePrivateKey() // It fills in what libp2p needs on Node 20.
  const node = await createLibp2p({
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [muxer],
    connectionMonitor: { enabled: false },
  })
  onTestFinished(async () => {
    for (const connection of node.getConnections()) connection.abort(new Error('the test is over'))
    await node.stop()
  })
  return node
}

/** The two ends of one stream. */
async function streamBetween(dialling: Muxer, accepting: Muxer): Promise<[Stream, Stream]> {
  const [dialler, acceptor] = [await host(dialling), await host(accepting)]
  const accepted = new Promise<Stream>((resolve) => void acceptor.handle('/test', resolve))
  return [await dialler.dialProtocol(acceptor.getMultiaddrs(), '/test'), await accepted]
}

function received(stream: Stream, wantedBytes: number): Promise<number> {
  let bytes = 0
  return new Promise((resolve, reject) => {
    stream.addEventListener('message', ({ data }) => {
      if ((bytes += data.byteLength) >= wantedBytes) resolve(bytes)
    })
    stream.addEventListener('close', ({ error }) => reject(error ?? new Error('the stream closed')))
  })
}

const digest = (frame: Uint8Array) => createHash('sha256').update(frame).digest('hex')

test('a new stream sends at most 256 KiB before the other end grants more', async () => {
  const [stream] = await streamBetween(boundedYamux, stockYamux)
  stream.send(Buffer.alloc(MIB))
  expect(MIB - stream.writeBufferLength).toBeGreaterThan(0)
  expect(MIB - stream.writeBufferLength).toBeLessThanOrEqual(256 * KIB)
})

describe.each([
  ['this version', boundedYamux],
  ['version 0.1.0', releasedYamux],
  ['stock yamux', stockYamux],
])('with %s at the other end', (_, other) => {
  test.each(['dials', 'accepts'])('large frames pass each way when this end %s', async (part) => {
    const streams = await (part === 'dials' ? streamBetween(boundedYamux, other) : streamBetween(other, boundedYamux))
    const channels = streams.map((stream) => new StreamChannel(stream, 'other', 'data'))
    for (const channel of channels) channel.admit('peer')
    const sizes = [8 * MIB, 1, 256 * KIB - 16, 256 * KIB - 4, 256 * KIB, MIB, FRAME_BYTES_MAX]
    const frames = sizes.map((bytes) => randomBytes(bytes))

    // One way at a time, since traffic from the receiver would carry its window updates.
    for (const [sender, receiver] of [channels, channels.toReversed()]) {
      const digests: string[] = []
      for (const frame of frames) sender!.send(frame)
      await new Promise<void>((resolve, closed) =>
        receiver!.listen({ closed, frame: (frame) => digests.push(digest(frame)) === frames.length && resolve() }),
      )
      expect(digests).toEqual(frames.map(digest))
    }
  })

  test('a sender goes on after an update that leaves it less window than a header', { timeout: 30_000 }, async () => {
    const [sender, receiver] = await streamBetween(boundedYamux, other)
    // The reply to the second message carries the update for the first. The rest of the window is in flight by then.
    let messages = 0
    receiver.addEventListener('message', () => void (++messages === 2 && receiver.send(Buffer.of(0))))
    const all = received(receiver, 2 + MIB)
    for (const bytes of [1, 1, MIB]) sender.send(Buffer.alloc(bytes))
    expect(await all).toBe(2 + MIB)
  })
})
