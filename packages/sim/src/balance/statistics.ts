import { sum } from '@rangewave/protocol'

/** The lower one of an even count, so that it is always a value that occurred. */
export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[(values.length - 1) >> 1] ?? NaN
}

/** 0 when all are equal, and near 1 when one has everything. */
export function gini(values: readonly number[]): number {
  const { length } = values
  const spread = sum(values.toSorted((a, b) => a - b).map((value, rank) => (2 * rank + 1 - length) * value))
  return spread === 0 ? 0 : spread / (length * sum(values))
}

export function maxOverMean(values: readonly number[]): number {
  return sum(values) === 0 ? 1 : (values.reduce((a, b) => Math.max(a, b)) * values.length) / sum(values)
}
