// The same shortcut as in noise-shortcut.ts, one layer up: whole data frames go between a channel and its connection at once.
import type { Stream, StreamMuxer } from '@libp2p/interface'
import { INITIAL_WINDOW_BYTES } from './limits.js'
import { canReadNow, canWriteNow } from './noise-shortcut.js'
import { HEADER_BYTES, PLAIN_DATA, PLAIN_WINDOW_UPDATE } from './yamux-header.js'

/** The private parts of yamux. `internals.test.ts` checks that they exist. */
export interface YamuxMuxer extends StreamMuxer {
  /** Collects an incomplete frame. */
  decoder: { buffer: { byteLength: number } }
  onRemoteStream(stream: Stream): void
}

interface YamuxStream extends Stream {
  streamId: number
  state: number
  sendWindowCapacity: number
  recvWindow: number
  recvWindowCapacity: number
  sendFrame(header: { type: number; flag: number; streamID: number; length: number }, data: Uint8Array): boolean
  sendWindowUpdate(): void
  handleWindowUpdate(frame: { header: { flag: number; length: number } }): void
}

/** The state of a stream whose frames need no more flags. */
const ESTABLISHED = 3

/** yamux grants credit after every frame, which doubles the packets. Holding back this much stalls no sender. */
const HELD_CREDIT_BYTES_MAX = INITIAL_WINDOW_BYTES / 4

interface Reader {
  read(chunk: Uint8Array): void
  /** What has been read and not yet granted again. */
  creditBytes: number
}

const readers = new WeakMap<Stream, Reader>()

/** Gives `read` all that arrives on a stream, in order. */
export function readStream(stream: Stream, read: (chunk: Uint8Array) => void): void {
  readers.set(stream, { read, creditBytes: 0 })
  stream.addEventListener('message', ({ data }) => {
    if (data instanceof Uint8Array) read(data)
    else for (const chunk of data) read(chunk)
  })
}

/**
 * Holds back credit as `deliver` does, on a stream that the shortcut does not serve. Only for those that the first release
 * never opens, since it counts on the window being refilled after each frame.
 */
export function holdBackCredit(stream: Stream): Stream {
  const yamux = stream as YamuxStream
  const sendWindowUpdate = yamux.sendWindowUpdate.bind(yamux)
  yamux.sendWindowUpdate = () => {
    const owedBytes = yamux.recvWindow - yamux.recvWindowCapacity
    if (yamux.state !== ESTABLISHED || owedBytes >= HELD_CREDIT_BYTES_MAX) sendWindowUpdate()
  }
  return stream
}

export function writeStream(stream: Stream, chunk: Uint8Array): void {
  const yamux = stream as YamuxStream
  const { length } = chunk
  if (yamux.state !== ESTABLISHED || !canWriteNow(stream) || length + HEADER_BYTES > yamux.sendWindowCapacity) {
    return void stream.send(chunk)
  }
  yamux.sendWindowCapacity -= length
  yamux.sendFrame({ type: 0, flag: 0, streamID: yamux.streamId, length }, chunk)
}

/** Handles the whole data frames and window updates at the start of `bytes`, and returns their length. */
export function takeFrames(muxer: YamuxMuxer, bytes: Buffer): number {
  let at = 0
  while (at + HEADER_BYTES <= bytes.length && muxer.decoder.buffer.byteLength === 0) {
    const [kind, id, length] = [bytes.readUInt32BE(at), bytes.readUInt32BE(at + 4), bytes.readUInt32BE(at + 8)]
    const stream = (muxer.streams as YamuxStream[]).find(({ streamId }) => streamId === id)
    const reader = stream && readers.get(stream)
    const end = at + HEADER_BYTES + (kind === PLAIN_DATA ? length : 0)
    if (!reader || end > bytes.length) break
    if (kind === PLAIN_WINDOW_UPDATE) stream.handleWindowUpdate({ header: { flag: 0, length } })
    else if (kind === PLAIN_DATA && canReadNow(stream)) deliver(stream, reader, bytes.subarray(at + HEADER_BYTES, end))
    else break
    at = end
  }
  return at
}

function deliver(stream: YamuxStream, reader: Reader, chunk: Buffer): void {
  reader.read(chunk)
  reader.creditBytes += chunk.length
  if (reader.creditBytes < HELD_CREDIT_BYTES_MAX || stream.status !== 'open') return
  stream.recvWindowCapacity -= reader.creditBytes
  reader.creditBytes = 0
  stream.sendWindowUpdate()
}
