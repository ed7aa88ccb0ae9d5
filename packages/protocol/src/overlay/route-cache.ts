import { isEmpty, type Span } from '../base/keys.js'
import { covers, type Descriptor, isNewer, type Position, sideOf } from '../range/descriptor.js'

/** A stretch of keys, and the range last heard to own it. */
export interface Route extends Span {
  range: Descriptor
}

/** Remembers who owned which keys. Where two descriptors overlap, the higher epoch wins. */
export class RouteCache {
  /** In key order, and disjoint. */
  private routes: Route[] = []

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

  learn(news: Descriptor): void {
    const claimed = this.find({ key: news.lo })?.range
    if (claimed?.id === news.id && !isNewer(news, claimed)) return
    const kept: Route[] = []
    for (const route of this.routes) {
      const { range } = route
      if (range.id === news.id) {
        if (isNewer(range, news)) return
      } else if (isEmpty(news) || route.hi <= news.lo || route.lo >= news.hi) kept.push(route)
      else if (range.epoch > news.epoch) return this.forget(news.id)
      else {
        if (route.lo < news.lo) kept.push({ lo: route.lo, hi: news.lo, range })
        if (route.hi > news.hi) kept.push({ lo: news.hi, hi: route.hi, range })
      }
    }
    // Any route may go, so the epoch serves to pick one.
    if (kept.length >= this.routesMax) kept.splice(news.epoch % kept.length, 1)
    this.routes = kept
    if (isEmpty(news) || news.ended) return
    kept.splice(this.indexOf({ key: news.lo }), 0, { lo: news.lo, hi: news.hi, range: news })
  }

  forget(id: string): void {
    this.routes = this.routes.filter(({ range }) => range.id !== id)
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
