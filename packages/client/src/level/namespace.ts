import { END, intersect, type Key, keyAfter, keyBytes, prefixSpan, type Span, toKey } from '@rangewave/protocol'
import type { Bounds } from '../input/options.js'

/** Level's range options, after encoding. */
export interface LevelRange {
  gt?: Buffer | undefined
  gte?: Buffer | undefined
  lt?: Buffer | undefined
  lte?: Buffer | undefined
  reverse: boolean
  /** -1 means all. */
  limit: number
}

const ALL_ZERO = /^\0*$/

/**
 * Where a Level database's keys are stored: after its prefix. Level allows the empty key and Rangewave does not,
 * so with no prefix, a key of nothing but zero bytes is stored with one more. Those keys come first, so order is kept.
 */
export class Namespace {
  constructor(private readonly prefix: Key) {}

  stored(levelKey: Buffer): Key {
    const key = toKey(levelKey)
    return this.shifts(key) ? keyAfter(key) : this.prefix + key
  }

  levelKey(stored: Key): Buffer {
    return keyBytes(stored.slice(this.shifts(stored) ? 1 : this.prefix.length))
  }

  /** In Level, `gte` and `lte` take the place of `gt` and `lt`. */
  span({ gt, gte, lt, lte }: LevelRange): Span {
    const whole = prefixSpan(this.prefix)
    const lo = gte ? this.stored(gte) : gt ? keyAfter(this.stored(gt)) : whole.lo
    const hi = lte ? keyAfter(this.stored(lte)) : lt ? this.stored(lt) : whole.hi
    return intersect(whole, { lo, hi })
  }

  private shifts(key: Key): boolean {
    return this.prefix === '' && ALL_ZERO.test(key)
  }
}

export function boundsOf({ lo, hi }: Span): Bounds {
  return { gte: keyBytes(lo), lt: hi === END ? undefined : keyBytes(hi) }
}
