import { CHUNK_BYTES_MAX } from './limits.js'

/** A frame is its length as a big-endian 32-bit number, and then its bytes. */
const HEADER_BYTES = 4

/** Cuts a stream of bytes into frames. A frame that lies within one chunk is a view of that chunk. */
export class FrameDecoder {
  private readonly header = Buffer.alloc(HEADER_BYTES)
  /** The buffer of a header or body that spans chunks. `filledBytes` of it have arrived. */
  private partial: Buffer = this.header
  private filledBytes = 0

  constructor(
    public frameBytesMax: number,
    private readonly deliver: (frame: Buffer) => void,
  ) {}

  /** The memory allocated for a partly received frame. */
  get heldBytes(): number {
    return this.partial === this.header ? 0 : this.partial.length
  }

  /** Delivers each complete frame. Returns an error message if one is too long, and must not be called after that. */
  push(chunk: Buffer): string | undefined {
    let offset = 0
    while (offset < chunk.length) {
      let length: number
      if (this.partial === this.header && this.filledBytes === 0 && offset + HEADER_BYTES <= chunk.length) {
        length = chunk.readUInt32BE(offset)
        offset += HEADER_BYTES
      } else {
        const { partial } = this
        const copied = chunk.copy(partial, this.filledBytes, offset)
        offset += copied
        this.filledBytes += copied
        if (this.filledBytes < partial.length) break
        this.partial = this.header
        this.filledBytes = 0
        if (partial !== this.header) {
          this.deliver(partial)
          continue
        }
        length = partial.readUInt32BE(0)
      }
      if (length > this.frameBytesMax) return tooLong(length, this.frameBytesMax)
      if (offset + length <= chunk.length) this.deliver(chunk.subarray(offset, (offset += length)))
      else this.partial = Buffer.allocUnsafe(length)
    }
    return undefined
  }
}

/** Queues frames, and gives them out as chunks of bounded size. */
export class FrameEncoder {
  queuedBytes = 0
  private frames: Uint8Array[] = []
  private next = 0
  /** The bytes of `frames[next]` that `take` has returned, or -1 if it has not returned the header yet. */
  private sentBytes = -1

  push(frame: Uint8Array): void {
    this.frames.push(frame)
    this.queuedBytes += HEADER_BYTES + frame.length
  }

  take(): Buffer {
    const chunk = Buffer.allocUnsafe(Math.min(this.queuedBytes, CHUNK_BYTES_MAX))
    let offset = 0
    for (let frame; (frame = this.frames[this.next]); this.next++) {
      if (this.sentBytes < 0) {
        if (offset + HEADER_BYTES > chunk.length) break
        offset = chunk.writeUInt32BE(frame.length, offset)
        this.sentBytes = 0
      }
      const bytes = Math.min(frame.length - this.sentBytes, chunk.length - offset)
      chunk.set(bytes === frame.length ? frame : frame.subarray(this.sentBytes, this.sentBytes + bytes), offset)
      offset += bytes
      this.sentBytes += bytes
      if (this.sentBytes < frame.length) break
      this.sentBytes = -1
    }
    if (this.next * 2 >= this.frames.length) {
      this.frames = this.frames.slice(this.next)
      this.next = 0
    }
    this.queuedBytes -= offset
    return offset === chunk.length ? chunk : chunk.subarray(0, offset)
  }
}

export function tooLong(frameBytes: number, frameBytesMax: number): string {
  return `a frame of ${frameBytes} bytes is over the limit of ${frameBytesMax}`
}
