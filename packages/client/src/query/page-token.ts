import { asBuffer, hashText, intersect, invalid, isBoundary, schema, type Span } from '@rangewave/protocol'
import { spanOf } from '../input/encoding.js'
import { flagOf, type RangeOptions } from '../input/options.js'

/** The keys that a scan has yet to visit, and which way. It names no peer or range, so it never expires. */
export interface RemainingScan {
  span: Span
  reverse: boolean
}

const FORMAT = 1
const TOKEN = /^p(\d{1,4})\.([\w-]+)\.(\w+)$/

const Body = schema.message('PageToken', { lo: [1, schema.string], hi: [2, schema.string], reverse: [3, schema.bool] })

/** Catches a token that was cut short or mistyped. It is no signature. */
function checksum(body: string): string {
  return hashText(body).toString(36)
}

export function encodePageToken({ span, reverse }: RemainingScan): string {
  const body = asBuffer(Body.encode({ ...span, reverse })).toString('base64url')
  return `p${FORMAT}.${body}.${checksum(body)}`
}

function decodePageToken(token: unknown): RemainingScan {
  const damaged = invalid('the page token is damaged; pass it exactly as the last page gave it')
  const [, format, body = '', sum] = (typeof token === 'string' && TOKEN.exec(token)) || []
  if (Number(format) > FORMAT) throw invalid('the page token comes from a newer release of Rangewave; upgrade this one')
  if (Number(format) !== FORMAT || sum !== checksum(body)) throw damaged
  const { lo, hi, reverse } = Body.decode(Buffer.from(body, 'base64url'))
  if (!isBoundary(lo) || !isBoundary(hi)) throw damaged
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
