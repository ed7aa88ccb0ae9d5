import { Subtotals } from '../query/totals.js'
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
