import { createHash } from 'node:crypto'
import {
  asBuffer,
  FRAME_BYTES_MAX,
  invalid,
  KEY_BYTES_MAX,
  type Pair,
  type RangewaveError,
  START,
  unpackPairs,
  VALUE_BYTES_MAX,
} from '@rangewave/protocol'

/** A file is this line, its version, blocks that each follow their length, a zero, and the SHA-256 of all that. */
export const BACKUP_SIGNATURE = 'rangewave backup\n'

const VERSION = 1
const DIGEST_BYTES = 32

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4)
  bytes.writeUInt32BE(value)
  return bytes
}

/** Each block is keys and values from `packPairs`, and is not empty. */
export async function* writeBackup(blocks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, void, undefined> {
  const hash = createHash('sha256')
  // The header goes out with the first block, so that a backup that cannot begin gives nothing.
  let header = [Buffer.from(BACKUP_SIGNATURE), uint32(VERSION)]
  const frame = (block: Uint8Array): Uint8Array => {
    const bytes = Buffer.concat([...header, uint32(block.length), block])
    header = []
    hash.update(bytes)
    return bytes
  }
  for await (const block of blocks) yield frame(block)
  yield Buffer.concat([frame(Buffer.alloc(0)), hash.digest()])
}

/** Gives keys and values block by block. Only a reader that gets to the end knows that they were sound. */
export async function* readBackup(file: AsyncIterable<Uint8Array>): AsyncGenerator<Pair[], void, undefined> {
  const chunks = file[Symbol.asyncIterator]()
  const hash = createHash('sha256')
  let buffered: Buffer = Buffer.alloc(0)

  async function takeUpTo(count: number): Promise<Buffer> {
    const pieces = [buffered]
    for (
      let have = buffered.length, next;
      have < count && !(next = await chunks.next()).done;
      have += next.value.length
    ) {
      pieces.push(asBuffer(next.value))
    }
    const all = pieces.length > 1 ? Buffer.concat(pieces) : buffered
    buffered = all.subarray(count)
    hash.update(all.subarray(0, count))
    return all.subarray(0, count)
  }

  async function take(count: number): Promise<Buffer> {
    const bytes = await takeUpTo(count)
    if (bytes.length < count) throw damaged('it is cut short')
    return bytes
  }

  try {
    if ((await takeUpTo(BACKUP_SIGNATURE.length)).toString('latin1') !== BACKUP_SIGNATURE) {
      throw invalid('this is not a Rangewave backup; for CSV or JSON, use `rangewave import`')
    }
    const version = (await take(4)).readUInt32BE()
    if (version > VERSION)
      throw invalid(`the backup has format ${version}, and this release reads ${VERSION}; upgrade Rangewave`)
    for (let last = START, length; (length = (await take(4)).readUInt32BE()) > 0;) {
      if (length > FRAME_BYTES_MAX) throw damaged('a block is too long')
      const pairs = unpackBlock(await take(length))
      for (const [key, value] of pairs) {
        if (key <= last || key.length > KEY_BYTES_MAX || value.length > VALUE_BYTES_MAX)
          throw damaged('a row is too long or out of order')
        last = key
      }
      yield pairs
    }
    const digest = hash.copy().digest()
    if (!digest.equals(await take(DIGEST_BYTES))) throw damaged('its checksum does not match')
    if ((await takeUpTo(1)).length > 0) throw damaged('something follows its end')
  } finally {
    await chunks.return?.()
  }
}

function unpackBlock(block: Uint8Array): Pair[] {
  try {
    return unpackPairs(block)
  } catch {
    throw damaged('a row runs past its block')
  }
}

function damaged(sign: string): RangewaveError {
  return invalid(`the backup is damaged: ${sign}; use another copy`)
}
