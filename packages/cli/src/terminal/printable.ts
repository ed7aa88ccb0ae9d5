import { isUtf8 } from 'node:buffer'
import { asBuffer, CONTROLS, escapeControlsInJson, unicodeEscape } from '@rangewave/protocol'

const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

function byteEscape(byte: number): string {
  return `\\x${byte.toString(16).padStart(2, '0')}`
}

function escape(char: string): string {
  return SHORT_ESCAPES[char] ?? (char < '\x80' ? byteEscape(char.charCodeAt(0)) : unicodeEscape(char))
}

/** The length of the UTF-8 character that starts at `offset`, or 0 if none does. */
export function utf8Length(bytes: Buffer, offset: number): number {
  const lead = bytes.readUInt8(offset)
  if (lead < 0x80) return 1
  const length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4
  return isUtf8(bytes.subarray(offset, offset + length)) ? length : 0
}

function decode(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString()
  let text = ''
  for (let offset = 0; offset < bytes.length;) {
    const length = utf8Length(bytes, offset)
    text += length === 0 ? byteEscape(bytes.readUInt8(offset)) : bytes.toString('utf8', offset, offset + length)
    offset += length || 1
  }
  return text
}

/** Text that cannot drive a terminal: control characters not in `keep`, and bytes that are not UTF-8, are escaped. */
export function printable(input: string | Uint8Array, keep = ''): string {
  const text = typeof input === 'string' ? input : decode(asBuffer(input))
  return text.replace(CONTROLS, (char) => (keep.includes(char) ? char : escape(char)))
}

/** One line of JSON that cannot drive a terminal. */
export function printableJson(value: unknown): string {
  return escapeControlsInJson(JSON.stringify(value))
}
