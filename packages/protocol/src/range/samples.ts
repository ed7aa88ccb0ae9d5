import { asBuffer, type Key, type Span } from '../base/keys.js'
import type { Cursor } from '../base/ports.js'
import { hashText } from '../base/random.js'
import { SAMPLE_PREFIX } from './table-keys.js'
import { prefixed, type Table } from './table.js'

/** One row is sampled for about this many bytes. It is part of the disk format. */
export const SAMPLE_UNIT_BYTES = 8192

/** A sample is its row's size. That of an index entry has one more byte. */
const SIZE_BYTES = 4

/** Shows where a range's bytes lie. A row is sampled with a chance in proportion to its size. */
export class Samples {
  private readonly samples: Table

  constructor(table: Table) {
    this.samples = prefixed(table, SAMPLE_PREFIX)
  }

  /** Read its values with `sampleWeight`. */
  scan(span: Span): Cursor {
    return this.samples.scan(span, false)
  }

  /** The key's hash decides, so all replicas agree. */
  resize(key: Key, bytesBefore: number, bytesAfter: number, kind: 'row' | 'entry'): void {
    if (bytesAfter === bytesBefore) return
    const lot = hashText(key) % SAMPLE_UNIT_BYTES
    if (lot < bytesAfter) {
      const sample = Buffer.alloc(kind === 'row' ? SIZE_BYTES : SIZE_BYTES + 1)
      sample.writeUInt32BE(bytesAfter)
      this.samples.put(key, sample)
    } else if (lot < bytesBefore) this.samples.delete(key)
  }
}

/** The bytes and keys that one sample stands for. An index entry is no key. */
export function sampleWeight(sample: Uint8Array): { bytes: number; keys: number } {
  const size = asBuffer(sample).readUInt32BE()
  const bytes = Math.max(size, SAMPLE_UNIT_BYTES)
  return { bytes, keys: sample.length > SIZE_BYTES ? 0 : bytes / size }
}
