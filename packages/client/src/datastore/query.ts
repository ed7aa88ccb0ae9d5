/** The parts of a query that its range scan cannot do. They apply in the same order as in `datastore-core`. */
import { invalid } from '@rangewave/protocol'

export interface Refinements<T> {
  filters?: ((item: T) => boolean)[]
  orders?: ((a: T, b: T) => number)[]
  offset?: number
  limit?: number
}

/** Applies the filters, orders, offset and limit. `scan` is told the most rows that the query can need. */
export async function* refine<T>(
  query: Refinements<T>,
  scan: (rowsMax: number) => AsyncIterable<T>,
): AsyncGenerator<T, void> {
  const [filters, orders] = [query.filters ?? [], query.orders ?? []]
  const offset = countOf('offset', query.offset ?? 0)
  const end = offset + countOf('limit', query.limit ?? Infinity)
  if (end === offset) return
  const isPlain = filters.length === 0 && orders.length === 0
  const matches = filtered(scan(isPlain && Number.isSafeInteger(end) ? end : Infinity), filters)
  let position = 0
  for await (const item of orders.length === 0 ? matches : await sorted(matches, orders)) {
    if (position >= offset) yield item
    if (++position === end) return
  }
}

function countOf(name: string, count: number): number {
  if (count === Infinity || (Number.isInteger(count) && count >= 0)) return count
  throw invalid(`${name} must be a whole number, 0 or more`)
}

async function* filtered<T>(items: AsyncIterable<T>, filters: ((item: T) => boolean)[]): AsyncGenerator<T, void> {
  for await (const item of items) if (filters.every((filter) => filter(item))) yield item
}

/** Each order sorts the result of the one before, so the last has the most weight. */
async function sorted<T>(items: AsyncIterable<T>, orders: ((a: T, b: T) => number)[]): Promise<T[]> {
  const all: T[] = []
  for await (const item of items) all.push(item)
  for (const order of orders) all.sort(order)
  return all
}
