import { Stretch } from '../overlay/weights.js'
import { Subtotals } from '../query/totals.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, double, message, string } from '../wire/schema.js'
import { method } from './frame.js'

/** The interval that a partial result covers. It starts at the routing header's key, and stops at `end` or before. */
const covered = { lo: [1, string], hi: [2, string] } as const

export const COUNT = method(
  'data',
  'count',
  message('Count', {
    end: [1, string],
    /** The partial before this one stopped inside the range. */ resumed: [2, bool],
  }),
  message('PartialCount', { ...covered, count: [3, double] }),
  'read',
)

export const AGGREGATE = method(
  'data',
  'aggregate',
  message('Aggregate', { end: [1, string], field: [2, string] }),
  message('PartialAggregate', { ...covered, subtotals: [3, Subtotals] }),
  'read',
)

/**
 * From cluster level 2: weighs the keys from the routing header's key toward `end`, as far as one peer can tell. `ranks` count
 * keys from there, in rising order, and the reply has the keys at those that it reaches. `rest` weighs at least what is left.
 */
export const ESTIMATE = method(
  'data',
  'estimate',
  message('Estimate', { end: [1, string], ranks: [2, double, 'repeated'] }),
  message('PartialEstimate', {
    stretch: [1, Stretch],
    cuts: [2, string, 'repeated'],
    rest: [3, Stretch, 'optional'],
    /** Who was last heard to own the keys from there on. */ next: [4, Descriptor, 'optional'],
  }),
  'read',
)
