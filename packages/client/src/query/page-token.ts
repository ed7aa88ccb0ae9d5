import {
  asBuffer,
  hashText,
  intersect,
  invalid,
  isBoundary,
  type RangewaveError,
  schema,
  type Span,
} from '@rangewave/protocol'
import { spanOf } from '../input/encoding.js'
import { flagOf, type RangeOptions } from '../input/options.js'

/** The keys that a scan has yet to visit, and which way. It names no peer or range, so it never expires. */
export interface RemainingScan {
  span: Span
  reverse: boolean
}

const FORMAT = 1
const TOKEN = /^([pq])(\d{1,4})\.([\w-]+)\.(\w+)$/

const Body = schema.message('PageToken', { lo: [1, schema.string], hi: [2, schema.string], reverse: [3, schema.bool] })

/** Catches a token that was cut short or mistyped. It is no signature. */
function checksum(body: string): string {
  return hashText(body).toString(36)
}

/** A scan's token opens with `p`, and a query's with `q`. */
export function sealToken(kind: 'p' | 'q', bytes: Uint8Array): string {
  const body = asBuffer(bytes).toString('base64url')
  return `${kind}${FORMAT}.${body}.${checksum(body)}`
}

export function openToken(kind: 'p' | 'q', token: unknown): Buffer {
  const [, found, format, body = '', sum] = (typeof token === 'string' && TOKEN.exec(token)) || []
  if (Number(format) > FORMAT) throw invalid('the page token comes from a newer release of Rangewave; upgrade this one')
  if (Number(format) !== FORMAT || sum !== checksum(body)) throw damagedToken()
  if (found !== kind) throw invalid(`the page token belongs to ${found === 'q' ? 'a query' : 'a scan of keys'}`)
  return Buffer.from(body, 'base64url')
}

export function damagedToken(): RangewaveError {
  return invalid('the page token is damaged; pass it exactly as the last page gave it')
}

export function encodePageToken({ span, reverse }: RemainingScan): string {
  return sealToken('p', Body.encode({ ...span, reverse }))
}

function decodePageToken(token: unknown): RemainingScan {
  const { lo, hi, reverse } = Body.decode(openToken('p', token))
  if (!isBoundary(lo) || !isBoundary(hi)) throw damagedToken()
  return { span: { lo, hi }, reverse }
}

/** Bounds that come with a token still apply, so a token from a stranger cannot reach past them. */
export function remainingScanOf(options: RangeOptions): RemainingScan {
  const span = spanOf(options)
  const reverse = flagOf('reverse', options.reverse)
  if (options.pageToken === undefined) return { span, reverse }
  const resumed = decodePageToken(options.pageToken)
  if (options.reverse !== undefined && reverse !== resumed.reverse) {
    throw invalid('the page token belongs to a scan in the other direction; leave out reverse')
  }
  return { span: intersect(span, resumed.span), reverse: resumed.reverse }
}
