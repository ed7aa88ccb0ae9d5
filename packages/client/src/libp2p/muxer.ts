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

/** The part of yamux's muxer that holds a frame until it is whole. It is private, and a test watches over it. */
interface Decoding {
  decoder: { buffer: { byteLength: number } }
}

/** yamux with our limits, and with bounds on the two buffers that it leaves unbounded. */
export function boundedYamux(): StreamMuxerFactory {
  const factory = yamux({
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
      holdWindowUpdates(connection)
      spareNoiseItsThrow(connection)
      const muxer = factory.createStreamMuxer(connection)
      pingAfterBulkSends(connection, muxer)
      const { decoder } = muxer as unknown as Decoding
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
 * Here updates wait for the next packet. No sender stalls on that, since they cover under a quarter of its window.
 */
function holdWindowUpdates(connection: MessageStream): void {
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
interface Decrypting {
  decoder?: { lengthDecoder?: (buffer: { byteLength: number }) => number }
}

/** Noise learns that its buffer is empty by throwing, after every packet. A length of zero tells it the same. */
function spareNoiseItsThrow(connection: MessageStream): void {
  const { decoder } = connection as Decrypting
  const lengthOf = decoder?.lengthDecoder
  if (decoder && lengthOf) decoder.lengthDecoder = (buffer) => (buffer.byteLength < 2 ? 0 : lengthOf(buffer))
}
