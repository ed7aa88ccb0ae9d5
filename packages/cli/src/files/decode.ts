import { isUtf8 } from 'node:buffer'
import { BACKUP_SIGNATURE } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import iconv from 'iconv-lite'
import { utf8Length } from '../terminal/printable.js'
import { BadRow, countLineEnds, prepend, takeHead } from './source.js'

/** Longest first, since the UTF-32 mark starts with the UTF-16 one. */
const BYTE_ORDER_MARKS = {
  fffe0000: 'utf-32le',
  '0000feff': 'utf-32be',
  efbbbf: 'utf-8',
  fffe: 'utf-16le',
  feff: 'utf-16be',
}

const NOT_TEXT = {
  '504b0304': 'a zip archive or a spreadsheet; unpack it, or save it as CSV',
  d0cf11e0: 'a spreadsheet; save it as CSV',
  '1f8b': 'compressed; run: gunzip -c FILE | rangewave import -',
}

/** The first byte of a backup's version is zero, which tells it from text that starts with the same line. */
const BACKUP_START = `${BACKUP_SIGNATURE}\0`

/** Decodes the next bytes, or with none, what is left. The text ends early where the bytes are invalid. */
type Decoder = (bytes?: Buffer) => { text: string; valid: boolean }

function byMagic(table: Record<string, string>, head: Buffer): string | undefined {
  const hex = head.toString('hex', 0, 4)
  return Object.entries(table).find(([magic]) => hex.startsWith(magic))?.[1]
}

/** UTF-16 without a mark shows in its line ends and separators, whose other byte is zero. */
function unmarkedUtf16(head: Buffer): string | undefined {
  const sample = head.subarray(0, 1024)
  const zeros = (parity: number): number => sample.filter((byte, index) => byte === 0 && index % 2 === parity).length
  const [even, odd] = [zeros(0), zeros(1)]
  if (Math.max(even, odd) <= sample.length / 8) return undefined
  return odd > even ? 'utf-16le' : 'utf-16be'
}

/** Where a character that the end of `bytes` cuts short begins. */
function wholeLength(bytes: Buffer): number {
  for (let offset = bytes.length - 1; offset >= Math.max(0, bytes.length - 3); offset--) {
    if (bytes.readUInt8(offset) >= 0xc0) return utf8Length(bytes, offset) === 0 ? offset : bytes.length
  }
  return bytes.length
}

function utf8Decoder(): Decoder {
  let held: Buffer = Buffer.alloc(0)
  return (next) => {
    const bytes = next ? Buffer.concat([held, next]) : held
    const whole = bytes.subarray(0, next ? wholeLength(bytes) : bytes.length)
    held = bytes.subarray(whole.length)
    if (isUtf8(whole)) return { text: whole.toString(), valid: true }
    let end = 0
    while (utf8Length(whole, end) > 0) end += utf8Length(whole, end)
    return { text: whole.toString('utf8', 0, end), valid: false }
  }
}

function decoderFor(encoding: string): Decoder {
  if (/^utf-?8$/i.test(encoding)) return utf8Decoder()
  if (!iconv.encodingExists(encoding)) {
    throw invalid('that --encoding is unknown; try utf-8, utf-16le or windows-1252')
  }
  const decoder = iconv.getDecoder(encoding)
  // Only a Unicode file can hold U+FFFD. From a code page it stands for a byte that has no character.
  const isUnicode = /^(utf|ucs)/i.test(encoding)
  return (next) => {
    const text = (next ? decoder.write(next) : decoder.end()) ?? ''
    const bad = isUnicode ? -1 : text.indexOf('\ufffd')
    return bad < 0 ? { text, valid: true } : { text: text.slice(0, bad), valid: false }
  }
}

/**
 * A file's text, in pieces that never end between a CR and its LF. A byte-order mark wins over `declared`.
 * A code page is never guessed, as a wrong guess would store wrong keys without a word.
 */
export async function* decodeText(file: AsyncIterable<Buffer>, declared?: string): AsyncGenerator<string> {
  const { head, rest } = await takeHead(file, (pieces) => Buffer.concat(pieces).length >= BACKUP_START.length)
  const start = Buffer.concat(head)
  if (start.toString('latin1', 0, BACKUP_START.length) === BACKUP_START) {
    throw invalid('the file is not text but a Rangewave backup; run: rangewave restore FILE')
  }
  const kind = byMagic(NOT_TEXT, start)
  if (kind) throw invalid(`the file is not text but ${kind}`)
  const encoding = byMagic(BYTE_ORDER_MARKS, start) ?? declared ?? unmarkedUtf16(start) ?? 'utf-8'
  const decoder = decoderFor(encoding)
  let line = 1
  let held = ''
  let atStart = true

  function* emit(bytes?: Buffer): Generator<string> {
    const { text, valid } = decoder(bytes)
    let piece = held + (atStart ? text.replace(/^\ufeff+/, '') : text)
    atStart &&= piece === ''
    held = bytes && valid && piece.endsWith('\r') ? '\r' : ''
    if (held) piece = piece.slice(0, -1)
    line += countLineEnds(piece)
    if (piece) yield piece
    if (valid) return
    const example = encoding === 'utf-8' ? ', such as --encoding windows-1252' : ''
    throw new BadRow(line, `the text is not valid ${encoding}; name the file's encoding with --encoding${example}`)
  }

  for await (const bytes of prepend(start, rest)) yield* emit(bytes)
  yield* emit()
}
