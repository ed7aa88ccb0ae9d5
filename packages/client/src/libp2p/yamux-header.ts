import type { MessageStream } from '@libp2p/interface'
import { asBuffer } from '@rangewave/protocol'

/** A yamux header is a version, a type and flags in four bytes, then a stream id, then a length or other value. */
export const HEADER_BYTES = 12

/** Version 0, type 0, no flags. The value is the length of the body. */
export const PLAIN_DATA = 0x00000000
/** Version 0, type 1, no flags. The value is the number of bytes granted. */
export const PLAIN_WINDOW_UPDATE = 0x00010000
/** Version 0, type 2, flag SYN. The value is the ping's id. */
export const PING_REQUEST = 0x00020001

/** The value in a frame that has no body and begins with the four bytes `kind`. For any other frame, undefined. */
export function controlValue(frame: Parameters<MessageStream['send']>[0], kind: number): number | undefined {
  if (frame.byteLength !== HEADER_BYTES) return undefined
  const header = asBuffer(frame.subarray())
  return header.readUInt32BE(0) === kind ? header.readUInt32BE(8) : undefined
}
