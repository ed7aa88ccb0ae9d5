/**
 * The format of the write-ahead log. A segment is a file that starts as zeros, and each write adds one frame to it.
 *
 * Only the last frame can be torn, since one write is under way at a time. A torn frame was never reported as synced,
 * and a damaged one may have been, so the two must be told apart. A crash loses whole sectors, which stay zeros. So a
 * frame that fails its CRC is torn only if it has more zero sectors than its header says, and no frame follows it.
 */
import { asBuffer, DamageError, packPairs, type Pair, unpackPairs } from '@rangewave/protocol'
import { crcOf } from './checksum.js'

/** Frames start at multiples of this, so a header never spans two sectors. Its fields are 32-bit words. */
export const HEADER_BYTES = 32
const AT = { headerCrc: 0, bodyBytes: 4, bodyCrc: 8, zeroSectors: 12, isLast: 16 }
const SECTOR_BYTES = 512
const FIRST_SEGMENT_BYTES = 32 * 1024

export interface WalPosition {
  segment: number
  offset: number
}

export interface Segment {
  /** In the order written. An empty value deletes its key. */
  records: Pair[]
  /** Where the next frame goes. */
  end: number
  /** Whether its last frame says that the log goes on in the next segment. */
  isFull: boolean
}

export function segmentName(segment: number): string {
  return `wal/${String(segment).padStart(10, '0')}.wal`
}

/** Segments double in size up to `bytesMax`, so that a store that is hardly written to stays small. */
export function segmentSize(segment: number, bytesMax: number): number {
  return Math.min(bytesMax, FIRST_SEGMENT_BYTES * 2 ** (segment - 1))
}

/** The frame that reaches `segmentBytes` is its segment's last, and the file is first extended to hold it. */
export function encodeFrame(records: readonly Pair[], salt: number, at: WalPosition, segmentBytes: number): Buffer {
  const body = packPairs(records)
  const frame = Buffer.allocUnsafe(frameBytes(body.length))
  frame.fill(0, 0, HEADER_BYTES).fill(0, HEADER_BYTES + body.length)
  frame.set(body, HEADER_BYTES)
  frame.writeUInt32BE(body.length, AT.bodyBytes)
  frame.writeUInt32BE(crcOf(frame.subarray(HEADER_BYTES)), AT.bodyCrc)
  frame.writeUInt32BE(countZeroSectors(frame, at.offset), AT.zeroSectors)
  frame.writeUInt32BE(at.offset + frame.length >= segmentBytes ? 1 : 0, AT.isLast)
  frame.writeUInt32BE(headerCrc(frame, salt, at), AT.headerCrc)
  return frame
}

export function frameBytes(bodyBytes: number): number {
  return HEADER_BYTES * (1 + Math.ceil(bodyBytes / HEADER_BYTES))
}

/** Stops before a torn frame, and throws at a damaged one. */
export function decodeSegment(file: Uint8Array, salt: number, segment: number): Segment {
  const bytes = asBuffer(file)
  const hasHeaderAt = (offset: number): boolean =>
    offset + HEADER_BYTES <= bytes.length &&
    bytes.readUInt32BE(offset + AT.bodyBytes) > 0 &&
    bytes.readUInt32BE(offset + AT.headerCrc) === headerCrc(bytes.subarray(offset), salt, { segment, offset })

  const found: Segment = { records: [], end: 0, isFull: false }
  let isTorn = true
  while (!found.isFull) {
    const { end } = found
    if (!hasHeaderAt(end)) {
      isTorn = isZero(bytes, end, end + HEADER_BYTES)
      break
    }
    const bodyBytes = bytes.readUInt32BE(end + AT.bodyBytes)
    const frame = bytes.subarray(end, end + frameBytes(bodyBytes))
    const isShort = frame.length < frameBytes(bodyBytes)
    if (isShort || crcOf(frame.subarray(HEADER_BYTES)) !== frame.readUInt32BE(AT.bodyCrc)) {
      isTorn = !isShort && countZeroSectors(frame, end) > frame.readUInt32BE(AT.zeroSectors)
      break
    }
    for (const record of unpackPairs(frame.subarray(HEADER_BYTES, HEADER_BYTES + bodyBytes))) found.records.push(record)
    found.end += frame.length
    found.isFull = frame.readUInt32BE(AT.isLast) === 1
  }
  for (let offset = found.end + HEADER_BYTES; isTorn && offset < bytes.length; offset += HEADER_BYTES) {
    isTorn = !hasHeaderAt(offset)
  }
  if (!isTorn) throw new DamageError(`${segmentName(segment)} has a bad record at byte ${found.end}`)
  return found
}

/** The salt keeps a user's value from passing for a header, and the position keeps a misplaced frame from passing. */
function headerCrc(frame: Buffer, salt: number, { segment, offset }: WalPosition): number {
  return crcOf(frame.subarray(AT.bodyBytes, HEADER_BYTES), (salt ^ Math.imul(segment, 0x9e3779b1) ^ offset) >>> 0)
}

/** Among the sectors after the header's, as far as the frame reaches into them. */
function countZeroSectors(frame: Buffer, offset: number): number {
  let count = 0
  for (let start = SECTOR_BYTES - (offset % SECTOR_BYTES); start < frame.length; start += SECTOR_BYTES) {
    if (isZero(frame, start, start + SECTOR_BYTES)) count++
  }
  return count
}

function isZero(bytes: Buffer, start: number, end: number): boolean {
  for (let at = start; at < end && at < bytes.length; at++) if (bytes[at] !== 0) return false
  return true
}
