import type { Connection, MessageStream, StreamMuxer, StreamMuxerFactory } from '@libp2p/interface'
import { invariant } from '@rangewave/protocol'
import { yamux } from './libraries.js'
import {
  CHANNELS_PER_CONNECTION_MAX,
  INITIAL_WINDOW_BYTES,
  KEEP_ALIVE_MS,
  UNREAD_BYTES_MAX,
  WINDOW_BYTES_MAX,
} from './limits.js'
import { isOverTcp, shortcutNoise } from './noise-shortcut.js'
import { pingAfterBulkSends } from './window-ping.js'
import { HEADER_BYTES } from './yamux-header.js'
import { holdBackCredit, takeFrames, type YamuxMuxer } from './yamux-shortcut.js'

/** Tells whether a connection is alive. */
export interface Pulse {
  /** Whether anything has arrived since the last call. */
  wasHeard(): boolean
  ping(): void
}

const pulses = new WeakMap<StreamMuxer, Pulse>()

/** A connection keeps its muxer in a private field. `relay.test.ts` fails if it has gone. */
export function pulseOf(connection: Connection): Pulse {
  const pulse = pulses.get((connection as unknown as { muxer: StreamMuxer }).muxer)
  invariant(pulse, 'every connection has a muxer of ours')
  return pulse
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
      const muxer = factory.createStreamMuxer(connection)
      const internals = muxer as unknown as YamuxMuxer
      let heard = true
      const take = (plain: Buffer): number => {
        heard = true
        return takeFrames(internals, plain)
      }
      const wasHeard = (): boolean => {
        const was = heard
        heard = false
        return was
      }
      pulses.set(muxer, { wasHeard, ping: () => void muxer.ping().catch(() => undefined) })
      if (isOverTcp(connection)) shortcutNoise(connection, take)
      else holdBackAllCredit(internals)
      pingAfterBulkSends(connection, muxer)
      abortOnFailedSend(connection)
      connection.addEventListener('message', () => {
        heard = true
        if (internals.decoder.buffer.byteLength > HEADER_BYTES + WINDOW_BYTES_MAX)
          connection.abort(new Error('a yamux frame is too long'))
      })
      return muxer
    },
  }
}

function holdBackAllCredit(muxer: YamuxMuxer): void {
  const createStream = muxer.createStream.bind(muxer)
  muxer.createStream = async (options) => holdBackCredit(await createStream(options))
  // A listener for `stream` would take those that come before libp2p listens.
  const onRemoteStream = muxer.onRemoteStream.bind(muxer)
  muxer.onRemoteStream = (stream) => onRemoteStream(holdBackCredit(stream))
}

/** A send throws once the socket or circuit below is closing. yamux sends from timers, and from `abort`, where nothing catches it. */
function abortOnFailedSend(connection: MessageStream): void {
  const send = connection.send.bind(connection)
  connection.send = (frame) => {
    try {
      return send(frame)
    } catch (error) {
      connection.abort(error as Error)
      return false
    }
  }
}
