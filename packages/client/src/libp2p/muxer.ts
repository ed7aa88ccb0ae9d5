import type { MessageStream, StreamMuxerFactory } from '@libp2p/interface'
import { yamux } from './libraries.js'
import {
  CHANNELS_PER_CONNECTION_MAX,
  INITIAL_WINDOW_BYTES,
  KEEP_ALIVE_MS,
  UNREAD_BYTES_MAX,
  WINDOW_BYTES_MAX,
} from './limits.js'
import { pingAfterBulkSends } from './window-ping.js'
import { controlValue, HEADER_BYTES, PLAIN_WINDOW_UPDATE } from './yamux-header.js'

const HELD_UPDATES_MAX = 32

/** The private buffer in which yamux collects an incomplete frame. `internals.test.ts` checks that it exists. */
interface YamuxInternals {
  decoder: { buffer: { byteLength: number } }
}

/** yamux with our limits, and with bounds on the two buffers that it leaves unbounded. */
export function boundedYamux(): StreamMuxerFactory {
  return createFactory({ enableKeepAlive: true })
}

/** The same with no keep-alive timer, which cannot be unref'd. The other end's pings keep the connection open. */
export function boundedYamuxWithoutKeepAlive(): StreamMuxerFactory {
  return createFactory({ enableKeepAlive: false })
}

function createFactory({ enableKeepAlive }: { enableKeepAlive: boolean }): StreamMuxerFactory {
  const factory = yamux({
    enableKeepAlive,
    keepAliveInterval: KEEP_ALIVE_MS,
    maxInboundStreams: CHANNELS_PER_CONNECTION_MAX,
    maxOutboundStreams: CHANNELS_PER_CONNECTION_MAX,
    maxEarlyStreams: CHANNELS_PER_CONNECTION_MAX,
    streamOptions: {
      initialStreamWindowSize: INITIAL_WINDOW_BYTES,
      maxStreamWindowSize: WINDOW_BYTES_MAX,
      maxReadBufferLength: UNREAD_BYTES_MAX,
    },
  })()
  return {
    protocol: factory.protocol,
    createStreamMuxer(connection) {
      connection.maxWriteBufferLength = CHANNELS_PER_CONNECTION_MAX * WINDOW_BYTES_MAX
      delayWindowUpdates(connection)
      avoidNoiseRangeError(connection)
      const muxer = factory.createStreamMuxer(connection)
      pingAfterBulkSends(connection, muxer)
      const { decoder } = muxer as unknown as YamuxInternals
      connection.addEventListener('message', () => {
        if (decoder.buffer.byteLength > HEADER_BYTES + WINDOW_BYTES_MAX)
          connection.abort(new Error('a yamux frame is too long'))
      })
      return muxer
    },
  }
}

/**
 * yamux answers each data frame with a window update, which doubles the packets of a request and its reply.
 * This delays updates until the next packet, or until they grant a quarter of the initial window, so no sender stalls.
 */
function delayWindowUpdates(connection: MessageStream): void {
  const send = connection.send.bind(connection)
  let held: Uint8Array[] = []
  let creditBytes = 0
  connection.send = (data) => {
    const pieces = data instanceof Uint8Array ? [data] : [...data]
    held.push(...pieces)
    const grantedBytes = controlValue(data, PLAIN_WINDOW_UPDATE)
    if (grantedBytes !== undefined) {
      creditBytes += grantedBytes
      if (creditBytes < INITIAL_WINDOW_BYTES / 4 && held.length < HELD_UPDATES_MAX) return true
    }
    const packet = Buffer.concat(held)
    held = []
    creditBytes = 0
    return send(packet)
  }
}

/** The private part of a Noise stream that reads a packet's length. If it is gone, only speed is lost. */
interface NoiseInternals {
  decoder?: { lengthDecoder?: (buffer: { byteLength: number }) => number }
}

/** Noise's decoder throws and catches a RangeError after every packet. Returning a length of 0 ends its loop sooner. */
function avoidNoiseRangeError(connection: MessageStream): void {
  const { decoder } = connection as NoiseInternals
  const lengthOf = decoder?.lengthDecoder
  if (decoder && lengthOf) decoder.lengthDecoder = (buffer) => (buffer.byteLength < 2 ? 0 : lengthOf(buffer))
}
