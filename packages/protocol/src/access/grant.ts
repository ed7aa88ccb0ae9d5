import { invalid, RangewaveError } from '../base/errors.js'
import { contains, type Key, prefixSpan, type Span } from '../base/keys.js'
import { merged } from '../base/spans.js'

/** Every peer stores each revoked name for good, and gossip carries them all. */
export const REVOKED_MAX = 4096

const NAME = /^[a-z0-9][\w.@-]{0,63}$/i
const OUT_OF_SCOPE = 'the token does not reach '

/** Names ignore case, as the rest of a token does. */
export function tokenNameOf(name: unknown): string {
  if (typeof name === 'string' && NAME.test(name)) return name.toLowerCase()
  throw invalid(
    "a token's name is 1 to 64 letters, digits, dots, dashes, underscores or @, and begins with a letter or digit",
  )
}

/** The keys under some prefixes. */
export class Scope {
  /** In order, and disjoint. */
  readonly spans: readonly Span[]

  constructor(prefixes: readonly Key[]) {
    this.spans = merged(prefixes.map(prefixSpan))
  }

  covers(span: Span): boolean {
    return this.spans.some(({ lo, hi }) => lo <= span.lo && span.lo < hi && span.hi <= hi)
  }

  checkSpan(span: Span): void {
    if (!this.covers(span)) throw outOfScope('all the keys that the call names; keep within its prefixes')
  }

  checkKeys(items: Iterable<Key | { key: Key }>): void {
    for (const item of items) {
      const key = typeof item === 'string' ? item : item.key
      if (!this.spans.some((span) => contains(span, key)))
        throw outOfScope('a key that the call names; keep within its prefixes')
    }
  }
}

/** With no prefixes there is none, and every key is within reach. */
export function scopeOf(prefixes: readonly Key[] = []): Scope | undefined {
  return prefixes.length > 0 ? new Scope(prefixes) : undefined
}

export function outOfScope(what: string): RangewaveError {
  return new RangewaveError('UNAUTHORIZED', OUT_OF_SCOPE + what)
}

/** A token that has ended fails with the same code, so only the message tells the two apart. */
export function isOutOfScope({ code, message }: RangewaveError): boolean {
  return code === 'UNAUTHORIZED' && message.startsWith(OUT_OF_SCOPE)
}
