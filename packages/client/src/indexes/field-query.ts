import {
  compareValues,
  componentOf,
  contains,
  END,
  entryPrefix,
  entrySpan,
  type FieldValue,
  type Index,
  intersect,
  invalid,
  isCut,
  isEqualValue,
  isFieldValue,
  type Key,
  keyAfter,
  kindOf,
  slice,
  START,
  Tuples,
} from '@rangewave/protocol'
import { flagOf, type QueryOptions } from '../input/options.js'
import type { Selection } from './matches.js'

/** Values for an index's first fields, and bounds on the next. */
export interface FieldQuery {
  eq: FieldValue[]
  gt?: FieldValue | undefined
  gte?: FieldValue | undefined
  lt?: FieldValue | undefined
  lte?: FieldValue | undefined
  reverse: boolean
}

/** A query, and the entry after which it goes on. That is given without its index's id, which changes with a new build. */
export interface ResumedQuery extends FieldQuery {
  after?: Key | undefined
}

const BOUNDS = { gt: [1], gte: [0, 1], lt: [-1], lte: [-1, 0] } as const
const BOUND_NAMES = Object.keys(BOUNDS) as (keyof typeof BOUNDS)[]

export function fieldQueryOf(options: Pick<QueryOptions, keyof FieldQuery>): FieldQuery {
  const { eq = [], gt, gte, lt, lte } = options
  if (!Array.isArray(eq)) throw invalid("eq is a list of values for the index's first fields, as in { eq: ['GR'] }")
  const values = [...(eq as unknown[]), ...[gt, gte, lt, lte].filter((bound) => bound !== undefined)]
  if (
    !values.every((value) => isFieldValue(value) || value === Infinity || value === -Infinity) ||
    !eq.every(isFieldValue)
  )
    throw invalid("a query's values are text, finite numbers, true, false or null")
  const finite = (bound: FieldValue | undefined): FieldValue | undefined =>
    typeof bound === 'number' ? Math.max(-Number.MAX_VALUE, Math.min(bound, Number.MAX_VALUE)) : bound
  const bounds = { gt: finite(gt), gte: finite(gte), lt: finite(lt), lte: finite(lte) }
  return { eq: [...eq], ...bounds, reverse: flagOf('reverse', options.reverse) }
}

export function selectByFields(index: Index, query: ResumedQuery): Selection {
  const { id, name, fields } = index
  const { eq, reverse, after } = query
  const bounds = BOUND_NAMES.flatMap((bound) => (query[bound] === undefined ? [] : { bound, value: query[bound] }))
  if (index.isText) throw invalid(`${name} is a word index; use search`)
  if (eq.length + Math.min(1, bounds.length) > fields.length)
    throw invalid(
      `index ${name} has ${fields.length === 1 ? 'one field' : `${fields.length} fields`}, ${fields.join(', ')}; eq takes one each, and bounds the next`,
    )

  const start = eq.map((value) => componentOf(value)).join('')
  // With bounds on one side only, a number does not reach into text, nor text into numbers.
  const kinds = bounds.map(({ value }) => kindOf(value)).sort()
  let span = { lo: entrySpan(id, start + (kinds[0] ?? '')).lo, hi: entrySpan(id, start + (kinds.at(-1) ?? '')).hi }
  for (const { bound, value } of bounds) {
    const { lo, hi } = entrySpan(id, start + componentOf(value))
    const isInclusive = bound.endsWith('e') || isCut(componentOf(value))
    span = intersect(
      span,
      bound.startsWith('g') ? { lo: isInclusive ? lo : hi, hi: END } : { lo: START, hi: isInclusive ? hi : lo },
    )
  }
  const prefix = entryPrefix(id)
  const passes = (stored: FieldValue | undefined, field: number): boolean => {
    const wanted = eq[field]
    if (wanted !== undefined) return isEqualValue(stored, wanted)
    const isWithin = ({ bound, value }: (typeof bounds)[number]): boolean =>
      (BOUNDS[bound] as readonly number[]).includes(compareValues(stored, value))
    return field > eq.length || bounds.every(isWithin)
  }
  const termOf = (document: unknown): string | undefined => {
    const tuples = new Tuples(index, document)
    const terms = tuples.matching(passes).map((element) => tuples.termOf(element))
    return terms
      .filter((term) => contains(span, prefix + term))
      .sort()
      .at(reverse ? -1 : 0)
  }
  const rest =
    after === undefined
      ? span
      : slice(span, reverse ? 'left' : 'right', reverse ? prefix + after : keyAfter(prefix + after))
  return { span: intersect(span, rest), reverse, termOf }
}
