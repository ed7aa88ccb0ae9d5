/**
 * A cursor is text that a URL or a header can hold: a base, a step and a check, with dots between them. The base is a position
 * and the span of a page. The step says how far into that page the event lies, so all the events of a page share one base.
 */
import {
  hashText,
  type Infer,
  invalid,
  isAscending,
  type Key,
  keyAfter,
  keyBytes,
  schema,
  type Span,
  SpanMessage,
  toKey,
} from '@rangewave/protocol'
import { advancedTo, type Position, positionOf } from './position.js'

const { bool, double, message, string, uint32 } = schema

/** Boundaries that lie close together begin alike, so each has only what follows the part that it shares with the last. */
const CursorSegment = message('CursorSegment', { shared: [1, uint32], rest: [2, string], version: [3, double] })

const CursorBase = message('CursorBase', {
  format: [1, uint32],
  cluster: [2, uint32],
  lo: [3, string],
  segments: [4, CursorSegment, 'repeated'],
  /** Absent if it is the whole span. */
  page: [5, SpanMessage, 'optional'],
  /** The step is a key of the initial rows. */
  initial: [6, bool, 'optional'],
})

const FORMAT = 1
const CHECK_VALUES = 36 ** 4

/** What a cursor says. */
export interface Resumption {
  cluster: number
  position: Position
  /** The initial rows from this key on are still to come. */
  initialFrom?: Key | undefined
}

/** Makes the cursors of one page. */
export class Cursors {
  private readonly base: string
  private readonly hash: number

  constructor(cluster: number, position: Position, page?: Span | 'initial') {
    const [lo, hi] = [position[0]?.lo ?? '', position.at(-1)?.hi]
    const segments = position.map((segment) => {
      let shared = 0
      while (shared < segment.lo.length && segment.lo[shared] === segment.hi[shared]) shared++
      return { shared, rest: segment.hi.slice(shared), version: segment.version }
    })
    const isPart = typeof page === 'object' && (page.lo !== lo || page.hi !== hi)
    const base = {
      format: FORMAT,
      cluster,
      lo,
      segments,
      page: isPart ? page : undefined,
      initial: page === 'initial' || undefined,
    }
    this.base = Buffer.from(CursorBase.encode(base)).toString('base64url')
    this.hash = hashText(this.base)
  }

  get bytes(): number {
    return this.base.length
  }

  /** After every change of the page up to `version`, or with `key`, only up to that one. Zero is the position itself. */
  after(version: number, key?: Key): string {
    const step = `${version.toString(36)}.${key === undefined ? '' : keyBytes(key).toString('base64url')}`
    return `${this.base}.${step}.${checkOf(this.hash, step)}`
  }
}

export function parseCursor(cursor: unknown): Resumption {
  const [text = '', versionText = '', keyText = '', check, ...more] =
    typeof cursor === 'string' ? cursor.split('.') : []
  if (more.length > 0 || check !== checkOf(hashText(text), `${versionText}.${keyText}`)) throw malformed()
  const { format, cluster, lo, segments, page, initial } = decodeBase(text)
  if (format > FORMAT) throw invalid('the cursor comes from a newer release; upgrade Rangewave')
  let hi = lo
  const listed = segments.map(({ shared, rest, version }) => ({
    lo: hi,
    hi: (hi = hi.slice(0, shared) + rest),
    version,
  }))
  const version = parseInt(versionText, 36)
  const versions = [version, ...listed.map((segment) => segment.version)]
  if (listed.length === 0 || !isAscending(listed) || !versions.every(Number.isSafeInteger)) throw malformed()
  const position = positionOf(listed)
  const boundary = keyText ? keyAfter(toKey(Buffer.from(keyText, 'base64url'))) : undefined
  if (initial) return { cluster, position, initialFrom: boundary ?? lo }
  const span = page ?? { lo, hi }
  const end = boundary ?? span.hi
  if (!(lo <= span.lo && span.lo < end && end <= span.hi && span.hi <= hi)) throw malformed()
  return { cluster, position: advancedTo(position, span, version, end) }
}

function decodeBase(text: string): Infer<typeof CursorBase> {
  try {
    return CursorBase.decode(Buffer.from(text, 'base64url'))
  } catch {
    throw malformed()
  }
}

/** Shows a cursor that was cut short or mistyped, which would otherwise skip or repeat changes. */
function checkOf(baseHash: number, step: string): string {
  return (((baseHash ^ hashText(step)) >>> 0) % CHECK_VALUES).toString(36).padStart(4, '0')
}

function malformed(): Error {
  return invalid('the cursor is not one that a watch gave; pass it on whole and unchanged')
}
