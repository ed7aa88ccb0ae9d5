import { isEmpty, type Span } from '../base/keys.js'
import { covers, type Descriptor, isNewer, type Position, sideOf } from '../range/descriptor.js'

/** A stretch of keys, and the range last heard to own it. */
export interface Route extends Span {
  range: Descriptor
}

/** Remembers who owned which keys. Where two descriptors overlap, the higher epoch wins. */
export class RouteCache {
  /** In key order, and disjoint. */
  private readonly routes: Route[] = []
  /** By id, the descriptor that all of a range's routes share. They lie within its bounds. */
  private readonly ranges = new Map<string, Descriptor>()

  constructor(private readonly routesMax: number) {}

  find(position: Position): Route | undefined {
    const route = this.routes[this.indexOf(position)]
    return route && covers(route, position) ? route : undefined
  }

  /** The ranges at and on either side of a position. */
  around(position: Position): Descriptor[] {
    const index = this.indexOf(position)
    return this.routes.slice(Math.max(0, index - 1), index + 2).map(({ range }) => range)
  }

  /** The first routes that overlap a span. */
  within({ lo, hi }: Span, countMax: number): Route[] {
    const start = this.indexOf({ key: lo })
    return this.routes.slice(start, start + countMax).filter((route) => route.lo < hi)
  }

  learn(update: Descriptor): void {
    const known = this.ranges.get(update.id)
    if (known && isNewer(known, update)) return
    if (known && !isNewer(update, known) && this.find({ key: update.lo })?.range === known) return
    this.forget(update.id)
    if (isEmpty(update)) return
    const [start, overlapped] = this.overlapping(update)
    if (overlapped.some(({ range }) => range.epoch > update.epoch)) return
    const [first, last] = [overlapped[0], overlapped.at(-1)]
    const routes = update.ended ? [] : [{ lo: update.lo, hi: update.hi, range: update }]
    if (first && first.lo < update.lo) routes.unshift({ ...first, hi: update.lo })
    if (last && last.hi > update.hi) routes.push({ ...last, lo: update.hi })
    this.replace(start, overlapped.length, routes)
    // Any other route may go, so the epoch serves to pick one.
    while (this.routes.length > this.routesMax) {
      const index = update.epoch % this.routes.length
      this.replace(this.routes[index]?.range === update ? (index + 1) % this.routes.length : index, 1, [])
    }
  }

  forget(id: string): void {
    const known = this.ranges.get(id)
    if (!known) return
    const [start, overlapped] = this.overlapping(known)
    this.replace(
      start,
      overlapped.length,
      overlapped.filter(({ range }) => range !== known),
    )
  }

  private replace(start: number, count: number, routes: readonly Route[]): void {
    const removed = this.routes.splice(start, count, ...routes)
    for (const { range } of routes) this.ranges.set(range.id, range)
    for (const { range } of removed) {
      if (!this.overlapping(range)[1].some((route) => route.range === range)) this.ranges.delete(range.id)
    }
  }

  private overlapping({ lo, hi }: Span): [start: number, routes: Route[]] {
    const start = this.indexOf({ key: lo })
    let end = start
    while ((this.routes[end]?.lo ?? hi) < hi) end++
    return [start, this.routes.slice(start, end)]
  }

  /** The first route that does not lie wholly before the position. */
  private indexOf(position: Position): number {
    let low = 0
    for (let high = this.routes.length; low < high;) {
      const middle = (low + high) >> 1
      const route = this.routes[middle]
      if (route && sideOf(route, position) === 'right') low = middle + 1
      else high = middle
    }
    return low
  }
}
