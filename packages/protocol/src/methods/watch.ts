import { SpanMessage } from '../transaction/read-write-set.js'
import { bytes, double, Empty, message, string, uint32 } from '../wire/schema.js'
import { longPoll, method } from './frame.js'

/** A version that the owner of `key` has reached. A primary asks it, so that no client can make versions run out. */
const Lift = message('Lift', { version: [1, double], key: [2, string] })

/**
 * All three are from cluster level 2. This one has a range keep the history of a watch's keys, from the routing header's key up
 * to `reached`. Every write of them that was acknowledged has at most `version`, unless it came after a lift. None with at most
 * that version is still to be applied. With `lift`, the range first raises its version that far, and gives that one.
 */
export const BEGIN_WATCH = method(
  'data',
  'beginWatch',
  message('BeginWatch', { whole: [1, SpanMessage], end: [2, string], lift: [3, Lift, 'optional'] }),
  message('WatchBegun', { reached: [1, string], version: [2, double], /** A hash of its id. */ cluster: [3, uint32] }),
  'read',
)

export const RANGE_VERSION = method('handoff', 'rangeVersion', Empty, message('RangeVersion', { version: [1, double] }))

export const WATCH_SEGMENTS_MAX = 256

/** It begins where the one before it ends, or at the routing header's key. */
const PolledSegment = message('PolledSegment', { hi: [1, string], version: [2, double] })

/**
 * The next changes from the routing header's key up to `reached`, in the order of `compareChanges`. With them the reader has
 * all up to the version `through`. The reply waits for a change, or with `goal`, only until it can go that far, and no further.
 */
export const POLL_WATCH = longPoll(
  method(
    'data',
    'pollWatch',
    message('PollWatch', {
      whole: [1, SpanMessage],
      segments: [2, PolledSegment, 'repeated'],
      goal: [3, double, 'optional'],
    }),
    message('WatchPage', { changes: [1, bytes], reached: [2, string], through: [3, double] }),
    'read',
  ),
)
