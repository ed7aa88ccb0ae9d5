import { randomUUID } from 'node:crypto'
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { Key } from '@rangewave/protocol'
import { inTemporaryFolder } from '../terminal/temporary-folder.js'

const BUCKETS = 256
/** A block is where the bucket's block before it lies, then a hash, a row and a line for each key. */
const BLOCK_KEYS = 256
const BLOCK_NUMBERS = 1 + 3 * BLOCK_KEYS
const PASS_KEYS_MAX = 65_536
const EXAMPLES_MAX = 5
const NO_BLOCK = -1

export interface RowPlace {
  row: number
  line: number
}

export interface Replacement {
  earlier: RowPlace
  later: RowPlace
}

interface Bucket {
  block: Float64Array
  keys: number
}

function mix(a: number, b: number): number {
  return (Math.imul(a ^ (a >>> 16), 0x85ebca6b) ^ Math.imul(b ^ (b >>> 13), 0xc2b2ae35)) >>> 0
}

/**
 * Counts the rows that shared a key, in fixed memory: 61-bit hashes go to a temporary file, bucket by bucket.
 * A collision could miscount by one, and never changes what is stored.
 */
export class KeyTally {
  readonly #buckets = new Map<number, Bucket>()
  #rows = 0
  #file: number | undefined
  #fileBytes = 0

  add(key: Key, line: number): void {
    let a = 0x811c9dc5
    let b = 0x2545f491
    for (let index = 0; index < key.length; index++) {
      a = Math.imul(a ^ key.charCodeAt(index), 0x9e3779b1)
      b = Math.imul(b ^ key.charCodeAt(index), 0x5bd1e995)
      a ^= a >>> 15
      b ^= b >>> 13
    }
    const low = mix(a, b)
    const bucket = this.#bucket(low % BUCKETS)
    if (bucket.keys > 0 && bucket.keys % BLOCK_KEYS === 0) bucket.block[0] = this.#spill(bucket.block)
    const at = 1 + 3 * (bucket.keys++ % BLOCK_KEYS)
    bucket.block[at] = mix(b, a) * 2 ** 21 + (low >>> 11)
    bucket.block[at + 1] = ++this.#rows
    bucket.block[at + 2] = line
  }

  /** How many rows a later one replaced, and the first few of them. */
  count(): { replaced: number; examples: Replacement[] } {
    let replaced = 0
    let examples: Replacement[] = []
    for (const bucket of this.#buckets.values()) {
      const passes = Math.ceil(bucket.keys / PASS_KEYS_MAX)
      for (let pass = 0; pass < passes; pass++) {
        const seen = new Map<number, RowPlace>()
        this.#visitBackwards(bucket, (hash, earlier) => {
          if (hash % passes !== pass) return
          const later = seen.get(hash)
          seen.set(hash, earlier)
          if (!later) return
          replaced++
          if (earlier.row > (examples[EXAMPLES_MAX - 1]?.earlier.row ?? Infinity)) return
          examples = [...examples, { earlier, later }].sort((x, y) => x.earlier.row - y.earlier.row)
          examples.splice(EXAMPLES_MAX)
        })
      }
    }
    return { replaced, examples }
  }

  close(): void {
    if (this.#file !== undefined) closeSync(this.#file)
  }

  #bucket(index: number): Bucket {
    let bucket = this.#buckets.get(index)
    if (!bucket) {
      bucket = { block: new Float64Array(BLOCK_NUMBERS).fill(NO_BLOCK), keys: 0 }
      this.#buckets.set(index, bucket)
    }
    return bucket
  }

  #open(folder: string): number {
    if (this.#file === undefined) {
      const path = join(folder, `rangewave-keys-${randomUUID()}`)
      this.#file = openSync(path, 'wx+', 0o600)
      unlinkSync(path) // So that nothing is left, however the process ends.
    }
    return this.#file
  }

  #spill(block: Float64Array): number {
    inTemporaryFolder((folder) => writeFileSync(this.#open(folder), block))
    this.#fileBytes += block.byteLength
    return this.#fileBytes - block.byteLength
  }

  #visitBackwards(bucket: Bucket, visit: (hash: number, place: RowPlace) => void): void {
    const block = bucket.block.slice()
    const read = (index: number): number => block[index] ?? NO_BLOCK
    for (let keys = ((bucket.keys - 1) % BLOCK_KEYS) + 1; ; keys = BLOCK_KEYS) {
      for (let at = 3 * keys - 2; at > 0; at -= 3) visit(read(at), { row: read(at + 1), line: read(at + 2) })
      if (read(0) === NO_BLOCK || this.#file === undefined) return
      readSync(this.#file, block, 0, block.byteLength, read(0))
    }
  }
}
