import { bool, bytes, Empty, message, string, uint32 } from '../wire/schema.js'
import { withTtlField } from './data.js'
import { method } from './frame.js'

/**
 * Has a primary keep the rows from the routing header's key toward `end` as they are now, for a backup whose barrier is
 * in place there. `REFUSED` means that it is not.
 */
export const CAPTURE = method(
  'data',
  'capture',
  message('Capture', { backup: [1, string], end: [2, string] }),
  message('Captured', {
    holder: [1, string],
    reached: [2, string],
    /** Some rows may expire. */ expiring: [3, bool, 'optional'],
  }),
  'write',
)

/** Any peer passes these two on to the holder. */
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
