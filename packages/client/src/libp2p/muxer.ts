import type { MessageStream, StreamMuxerFactory } from '@libp2p/interface'
import { asBuffer } from '@rangewave/protocol'
import { yamux } from './libraries.js'
import { CHANNELS_PER_CONNECTION_MAX, KEEP_ALIVE_MS, UNREAD_BYTES_MAX, WINDOW_BYTES } from './limits.js'

const HEADER_BYTES = 12
/** The first four bytes of a yamux header: version 0, type 1, no flags. */
const PLAIN_WINDOW_UPDATE = 0x00010000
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
      initialStreamWindowSize: WINDOW_BYTES,
      maxStreamWindowSize: WINDOW_BYTES,
      maxReadBufferLength: UNREAD_BYTES_MAX,
    },
  })()
  return {
    protocol: factory.protocol,
    createStreamMuxer(connection) {
      connection.maxWriteBufferLength = CHANNELS_PER_CONNECTION_MAX * WINDOW_BYTES
      holdWindowUpdates(connection)
      spareNoiseItsThrow(connection)
      const muxer = factory.createStreamMuxer(connection)
      const { decoder } = muxer as unknown as Decoding
      connection.addEventListener('message', () => {
        if (decoder.buffer.byteLength > HEADER_BYTES + WINDOW_BYTES)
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
    if (data.byteLength === HEADER_BYTES) {
      const header = asBuffer(data.subarray())
      if (header.readUInt32BE(0) === PLAIN_WINDOW_UPDATE) {
        creditBytes += header.readUInt32BE(8)
        if (creditBytes < WINDOW_BYTES / 4 && held.length < HELD_UPDATES_MAX) return true
      }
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
