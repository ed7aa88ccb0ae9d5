import type { Stream } from '@libp2p/interface'
import {
  asBuffer,
  type Channel,
  type ChannelListener,
  FRAME_BYTES_MAX,
  type Grant,
  messageOf,
  type Protocol,
  RangewaveError,
  type Role,
} from '@rangewave/protocol'
import { HANDSHAKE_FRAME_BYTES_MAX } from '../access/handshake.js'
import type { FrameBudget } from './frame-budget.js'
import { FrameDecoder, FrameEncoder, tooLong } from './framing.js'
import { BACKLOG_BYTES_MAX, CHUNK_BYTES_MAX, EARLY_BYTES_MAX, LINGER_MS } from './limits.js'
import { readStream, writeStream } from './yamux-shortcut.js'

/** The memory that a buffered frame is charged beyond its length, so that empty frames count too. */
const FRAME_OVERHEAD_BYTES = 100

const CLOSED_BY_OTHER_END = 'the other end closed the channel'

/** A channel over one libp2p stream. Until `admit`, it takes only the few small frames of the handshake. */
export class StreamChannel implements Channel {
  role: Role = 'read'
  grant: Grant | undefined
  /** Settles once the stream has nothing more to send. */
  readonly finished: Promise<void>

  private readonly encoder = new FrameEncoder()
  private readonly decoder = new FrameDecoder(HANDSHAKE_FRAME_BYTES_MAX, (frame) => this.receive(frame))
  private listener: ChannelListener | undefined
  /** Frames that arrived before `listen`. `read` takes those of the handshake from here. */
  private readonly early: Buffer[] = []
  private earlyRoomBytes = 2 * (HANDSHAKE_FRAME_BYTES_MAX + FRAME_OVERHEAD_BYTES)
  private wakeReader: (() => void) | undefined
  private flushing = false
  private closeReason: string | undefined

  constructor(
    private readonly stream: Stream,
    readonly peer: string,
    readonly protocol: Protocol,
    private readonly budget?: FrameBudget,
  ) {
    this.finished = new Promise((resolve) => {
      const finish = (): void => {
        this.end(CLOSED_BY_OTHER_END)
        resolve()
      }
      if (stream.status === 'open') stream.addEventListener('close', finish)
      else finish()
    })
    readStream(stream, (chunk) => this.decode(chunk))
    stream.addEventListener('drain', () => this.flushSoon())
    stream.addEventListener('remoteCloseWrite', () => this.linger(CLOSED_BY_OTHER_END))
  }

  get backlogBytes(): number {
    return this.encoder.queuedBytes + this.stream.writeBufferLength
  }

  /** The next frame of the handshake. */
  async read(): Promise<Buffer> {
    if (this.early.length === 0 && this.closeReason === undefined) {
      await new Promise<void>((resolve) => (this.wakeReader = resolve))
    }
    const frame = this.early.shift()
    if (frame) return frame
    throw new RangewaveError('UNAVAILABLE', this.closeReason ?? CLOSED_BY_OTHER_END)
  }

  /** Lifts the limits of the handshake. */
  admit(role: Role, grant?: Grant): void {
    this.role = role
    this.grant = grant
    this.decoder.frameBytesMax = FRAME_BYTES_MAX
    this.earlyRoomBytes = EARLY_BYTES_MAX
  }

  listen(listener: ChannelListener): void {
    queueMicrotask(() => {
      for (const frame of this.early) listener.frame(frame)
      this.early.length = 0
      this.listener = listener
      if (this.closeReason !== undefined) listener.closed(this.closeReason)
    })
  }

  send(frame: Uint8Array): void {
    if (this.closeReason !== undefined) return
    if (frame.length > FRAME_BYTES_MAX) return this.close(tooLong(frame.length, FRAME_BYTES_MAX))
    if (this.encoder.queuedBytes > BACKLOG_BYTES_MAX) return this.abort('the other end is not reading')
    this.encoder.push(frame)
    this.flushSoon()
  }

  close(reason: string): void {
    this.early.length = 0
    this.linger(reason)
  }

  private linger(reason: string): void {
    if (!this.end(reason)) return
    const timer = setTimeout(() => this.abort(reason), LINGER_MS)
    void this.finished.then(() => clearTimeout(timer))
    this.flushSoon()
  }

  /** Closes without sending what is queued. */
  abort(reason: string): void {
    this.end(reason)
    this.stream.abort(new Error(reason))
  }

  private end(reason: string): boolean {
    if (this.closeReason !== undefined) return false
    this.closeReason = reason
    this.budget?.hold(this, 0)
    this.wakeReader?.()
    const { listener } = this
    if (listener) queueMicrotask(() => listener.closed(reason))
    return true
  }

  private decode(chunk: Uint8Array): void {
    if (this.closeReason !== undefined) return
    const fault = this.decoder.push(asBuffer(chunk))
    if (fault !== undefined) this.abort(fault)
    else if (this.closeReason === undefined) this.budget?.hold(this, this.decoder.heldBytes)
  }

  private receive(frame: Buffer): void {
    if (this.closeReason !== undefined) return
    if (this.listener) return this.listener.frame(frame)
    this.earlyRoomBytes -= frame.length + FRAME_OVERHEAD_BYTES
    if (this.earlyRoomBytes < 0) return this.abort('too many frames came before anyone listened')
    this.early.push(frame)
    this.wakeReader?.()
  }

  private flushSoon(): void {
    if (this.flushing) return
    this.flushing = true
    setImmediate(this.flush)
  }

  private readonly flush = (): void => {
    this.flushing = false
    const { stream, encoder } = this
    try {
      while (encoder.queuedBytes > 0) {
        // The stream's write buffer is unbounded, so stop here. In both cases a `drain` event will restart the flush.
        if (stream.writableNeedsDrain || stream.writeBufferLength >= CHUNK_BYTES_MAX) return
        writeStream(stream, encoder.take())
      }
    } catch (error) {
      return this.abort(messageOf(error))
    }
    if (this.closeReason !== undefined) stream.close().catch((error) => this.abort(messageOf(error)))
  }
}
