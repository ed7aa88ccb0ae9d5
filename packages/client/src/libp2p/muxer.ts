import type { StreamMuxerFactory } from '@libp2p/interface'
import { yamux } from './libraries.js'
import {
  CHANNELS_PER_CONNECTION_MAX,
  INITIAL_WINDOW_BYTES,
  KEEP_ALIVE_MS,
  UNREAD_BYTES_MAX,
  WINDOW_BYTES_MAX,
} from './limits.js'
import { shortcutNoise } from './noise-shortcut.js'
import { pingAfterBulkSends } from './window-ping.js'
import { HEADER_BYTES } from './yamux-header.js'
import { takeFrames, type YamuxMuxer } from './yamux-shortcut.js'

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
      const muxer = factory.createStreamMuxer(connection)
      const internals = muxer as unknown as YamuxMuxer
      shortcutNoise(connection, (plain) => takeFrames(internals, plain))
      pingAfterBulkSends(connection, muxer)
      connection.addEventListener('message', () => {
        if (internals.decoder.buffer.byteLength > HEADER_BYTES + WINDOW_BYTES_MAX)
          connection.abort(new Error('a yamux frame is too long'))
      })
      return muxer
    },
  }
}
