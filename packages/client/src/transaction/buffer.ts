import {
  ABSENT,
  BATCH_MAX,
  type BatchSize,
  byKey,
  checkSpanCount,
  contains,
  END,
  fits,
  indexFrom,
  isEmpty,
  type Key,
  KEY_BYTES_MAX,
  keyAfter,
  maxKey,
  merged,
  minKey,
  type Mutation,
  RangewaveError,
  type ReadWriteSet,
  type Span,
  START,
} from '@rangewave/protocol'

/** The span that a range read has covered so far, and how many stored rows it found there. */
export interface RangeRead extends Span {
  rows: number
}

/** What one run of a transaction has read, and means to write. It never grows past the limits. */
export class TransactionBuffer {
  private readonly versions = new Map<Key, number>()
  private readonly writes = new Map<Key, Mutation>()
  private readonly rangeReads: RangeRead[] = []
  private keys = 0
  private bytes = 0
  private keyChanged = false
  /** The least span that holds all that the run has asked to read. */
  askedSpan: Span = { lo: END, hi: START }

  get hasWrites(): boolean {
    return this.writes.size > 0
  }

  get readCount(): number {
    return this.versions.size
  }

  asked(span: Span): void {
    if (!isEmpty(span))
      this.askedSpan = { lo: minKey(this.askedSpan.lo, span.lo), hi: maxKey(this.askedSpan.hi, span.hi) }
  }

  /** Undefined if the key has not been written. */
  written(key: Key): Mutation | undefined {
    return this.writes.get(key)
  }

  /** In key order. */
  writtenIn(span: Span): Mutation[] {
    return [...this.writes.values()].filter(({ key }) => contains(span, key)).sort(byKey)
  }

  write(key: Key, value: Uint8Array | undefined, ttlMs?: number): void {
    this.grow(key, (value?.length ?? 0) - (this.writes.get(key)?.value?.length ?? 0))
    this.writes.set(key, { key, value, ttlMs })
  }

  /** Gives false if the key had another version when it was read before. */
  saw(key: Key, version: number): boolean {
    this.grow(key, 0)
    const first = this.versions.get(key) ?? version
    this.versions.set(key, first)
    this.keyChanged ||= first !== version
    return first === version
  }

  /** An empty range read, for the reader to widen. */
  beginRangeRead(at: Key): RangeRead {
    checkSpanCount(this.rangeReads.length + 1)
    const rangeRead = { lo: at, hi: at, rows: 0 }
    this.rangeReads.push(rangeRead)
    return rangeRead
  }

  /** Undefined if the reads contradict each other, so that no single moment can bear them out. */
  rwSet(): ReadWriteSet | undefined {
    const touched = [...new Set([...this.writes.keys(), ...this.versions.keys()])]
      .map((key) => ({ key, value: undefined, ...this.writes.get(key), ifVersion: this.versions.get(key) }))
      .sort(byKey)
    const present = touched.filter(({ ifVersion = ABSENT }) => ifVersion !== ABSENT)
    const complete = ({ lo, hi, rows }: RangeRead): boolean =>
      Math.max(0, indexFrom(present, hi) - indexFrom(present, lo)) === rows
    if (this.keyChanged || !this.rangeReads.every(complete)) return undefined
    const spans = this.rangeReads.map(({ lo, hi }) => ({ lo: shortened(lo), hi: shortened(hi) }))
    return {
      writes: touched.filter(({ key }) => this.writes.has(key)),
      reads: touched.filter(({ key }) => !this.writes.has(key)),
      spans: merged(spans.filter((span) => !isEmpty(span))),
    }
  }

  private grow(key: Key, valueBytes: number): void {
    const isNew = !this.versions.has(key) && !this.writes.has(key)
    const keys = this.keys + (isNew ? 1 : 0)
    const bytes = this.bytes + (isNew ? key.length : 0) + valueBytes
    if (!fits({ keys, bytes }, BATCH_MAX)) throw tooLarge({ keys, bytes })
    this.keys = keys
    this.bytes = bytes
  }
}

function tooLarge({ keys, bytes }: BatchSize): RangewaveError {
  const [found, limit] =
    keys > BATCH_MAX.keys ? [`${keys} keys`, BATCH_MAX.keys] : [`${bytes} bytes`, `${BATCH_MAX.bytes / 2 ** 20} MiB`]
  return new RangewaveError(
    'TOO_LARGE',
    `a commit of ${found} is over the limit of ${limit}; the keys that a transaction reads count too`,
  )
}

/** A boundary with the same keys on either side, and short enough to be an anchor. */
function shortened(boundary: Key): Key {
  return boundary.length > KEY_BYTES_MAX ? keyAfter(boundary.slice(0, KEY_BYTES_MAX)) : boundary
}
