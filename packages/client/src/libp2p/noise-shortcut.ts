// libp2p passes each packet through three streams, each with its own buffer lists and events. For a short message that costs
// more than the system call and the cipher together. This takes whole packets between the socket and Noise's cipher at once.
//
// Invariant: the shortcut is taken only while libp2p's buffers on the way are empty, so bytes keep their order. All else, such
// as a packet that arrives in pieces or a socket that is full, is left to libp2p.
import type { Socket } from 'node:net'
import type { MessageStream, Stream } from '@libp2p/interface'
import { asBuffer } from '@rangewave/protocol'

/** Every stream has these statuses, though only a muxed one's type shows them. */
type Layer = MessageStream & Pick<Stream, 'readStatus' | 'writeStatus'>

/** The private parts of a Noise stream over TCP. `internals.test.ts` checks that they exist. */
interface NoiseStream extends Layer {
  handshake: { encrypt(plain: Uint8Array): Uint8Array; decrypt(sealed: Uint8Array, into: Uint8Array): Uint8Array }
  decoder: { buffer: { byteLength: number } }
  stream: Layer & { socket: Socket; onData(chunk: Buffer): void }
  onData(plain: Uint8Array): void
}

/** A packet is a 16-bit length, and then that many sealed bytes, which end with a tag. */
const LENGTH_BYTES = 2
const TAG_BYTES = 16
const PLAIN_BYTES_MAX = 0xffff - TAG_BYTES

/**
 * Noise seals fewer than 1,200 bytes in WebAssembly, and more with an OpenSSL cipher that it must set up each time. So a
 * message of a few such packets is cheaper in pieces.
 */
const SHORT_PLAIN_BYTES = 1199 - TAG_BYTES
const SHORT_PACKETS_MAX = 4

/** Whether a Noise stream lies straight on a TCP socket, and not on a WebSocket or a circuit. */
export function isOverTcp(connection: MessageStream): boolean {
  return 'socket' in (connection as NoiseStream).stream
}

/** `take` is offered what arrives, and returns how many bytes it has used. The rest goes to the connection's listeners. */
export function shortcutNoise(connection: MessageStream, take: (plain: Buffer) => number): void {
  const noise = connection as NoiseStream
  const { stream: tcp, handshake } = noise
  const [send, receive] = [noise.send.bind(noise), tcp.onData.bind(tcp)]

  noise.send = (data) => {
    const isClear = canWriteNow(noise) && canWriteNow(tcp) && tcp.socket.writableLength === 0
    if (!isClear || data.byteLength > PLAIN_BYTES_MAX) return send(data)
    tcp.socket.write(seal(handshake, data.subarray()))
    return true
  }

  tcp.onData = (chunk) => {
    // Until a connection has proved itself, a second listener counts its bytes.
    const isClear = canReadNow(tcp) && canReadNow(noise) && noise.decoder.buffer.byteLength === 0
    if (!isClear || tcp.listenerCount('message') > 1) return receive(chunk)
    let opened: { plain: Buffer; usedBytes: number }
    try {
      opened = open(handshake, chunk)
    } catch (error) {
      return noise.abort(error as Error)
    }
    const { plain, usedBytes } = opened
    const takenBytes = take(plain)
    if (takenBytes < plain.length) noise.onData(plain.subarray(takenBytes))
    if (usedBytes < chunk.length) receive(chunk.subarray(usedBytes))
  }
}

export function canWriteNow(stream: Layer): boolean {
  return stream.writeStatus === 'writable' && stream.writeBufferLength === 0 && !stream.writableNeedsDrain
}

export function canReadNow(stream: Layer): boolean {
  return stream.readStatus === 'readable' && stream.readBufferLength === 0
}

function seal(cipher: NoiseStream['handshake'], plain: Uint8Array): Buffer {
  const step = plain.length <= SHORT_PACKETS_MAX * SHORT_PLAIN_BYTES ? SHORT_PLAIN_BYTES : plain.length
  const packets = Buffer.allocUnsafe(plain.length + Math.ceil(plain.length / step) * (LENGTH_BYTES + TAG_BYTES))
  for (let start = 0, at = 0; start < plain.length; start += step) {
    const sealed = cipher.encrypt(plain.subarray(start, start + step))
    at = packets.writeUInt16BE(sealed.length, at)
    packets.set(sealed, at)
    at += sealed.length
  }
  return packets
}

/** Opens the whole packets at the start of a chunk. It throws at one that is not authentic. */
function open(cipher: NoiseStream['handshake'], chunk: Buffer): { plain: Buffer; usedBytes: number } {
  const pieces: Uint8Array[] = []
  let usedBytes = 0
  while (usedBytes + LENGTH_BYTES <= chunk.length) {
    const start = usedBytes + LENGTH_BYTES
    const end = start + chunk.readUInt16BE(usedBytes)
    if (end > chunk.length || end - start < TAG_BYTES) break
    pieces.push(cipher.decrypt(chunk.subarray(start, end), Buffer.allocUnsafe(end - start - TAG_BYTES)))
    usedBytes = end
  }
  const [first] = pieces
  return { plain: first && pieces.length === 1 ? asBuffer(first) : Buffer.concat(pieces), usedBytes }
}
