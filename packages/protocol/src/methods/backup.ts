import { bool, bytes, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'
import { GET_MANY, Prefixes, SCAN, withTtlField } from './data.js'
import { method } from './frame.js'
import { AGGREGATE } from './query.js'

/**
 * Has a primary keep the rows from the routing header's key toward `end` as they are now, for a backup whose barrier is
 * in place there. `REFUSED` means that it is not.
 */
export const CAPTURE = method(
  'data',
  'capture',
  message('Capture', { backup: [1, string], end: [2, string], /** For a snapshot. */ lifeMs: [3, double, 'optional'] }),
  message('Captured', {
    holder: [1, string],
    reached: [2, string],
    /** Some rows may expire. */ expiring: [3, bool, 'optional'],
  }),
  'write',
)

export const SNAPSHOT_LIFE_MS_MAX = 3_600_000

export const CapturedSpan = message('CapturedSpan', { lo: [1, string], hi: [2, string], holder: [3, string] })
export type CapturedSpan = Infer<typeof CapturedSpan>

/** From cluster level 2: any peer has a span captured at one moment, since a client that may only read can take no locks. */
export const OPEN_SNAPSHOT = method(
  'data',
  'openSnapshot',
  message('OpenSnapshot', { lo: [1, string], hi: [2, string], lifeMs: [3, double] }),
  message('OpenedSnapshot', { backup: [1, string], spans: [2, CapturedSpan, 'repeated'] }),
  'read',
)

/** Any peer passes the methods below on to the holder. */
const captures = { holder: [1, string], backup: [2, string] } as const

/**
 * Pages are read in order, and the last one may be read again. One without rows is the end. They have values, or `withTtl`
 * whole rows.
 */
export const READ_CAPTURE = method(
  'data',
  'readCapture',
  message('ReadCapture', { ...captures, lo: [3, string], hi: [4, string], page: [5, uint32], ...withTtlField }),
  message('CapturedPage', { rows: [1, bytes] }),
  'write',
)

/** Says whether a backup still needs its captures. Without word, they go after a while. */
export const KEEP_CAPTURES = method(
  'data',
  'keepCaptures',
  message('KeepCaptures', { ...captures, keep: [3, bool] }),
  Empty,
  'write',
)

/** From cluster level 2: the same for a snapshot, whose client may have a read-only token. */
export const KEEP_SNAPSHOT = method(
  'data',
  'keepSnapshot',
  message('KeepSnapshot', {
    ...captures,
    keep: [3, bool],
    /** Set by a peer for a token with prefixes: the snapshot must lie within them. */
    scope: [4, Prefixes, 'optional'],
  }),
  Empty,
  'read',
)

/** These three are from cluster level 2. Each reads within one capture, as its namesake does within one range. */
const within = { ...captures, lo: [3, string], hi: [4, string] } as const

export const GET_CAPTURED = method(
  'data',
  'getCaptured',
  message('GetCaptured', { ...within, keys: [5, string, 'repeated'] }),
  GET_MANY.output,
  'read',
)

export const SCAN_CAPTURED = method(
  'data',
  'scanCaptured',
  message('ScanCaptured', { ...within, reverse: [5, bool], limit: [6, double], keysOnly: [7, bool] }),
  SCAN.output,
  'read',
)

/** With no field, every row counts as skipped. */
export const AGGREGATE_CAPTURED = method(
  'data',
  'aggregateCaptured',
  message('AggregateCaptured', { ...within, field: [5, string, 'optional'] }),
  AGGREGATE.output,
  'read',
)
