import { type Descriptor, RouteCache } from '@rangewave/protocol'
import type { Directory } from './directory.js'

/** Takes in every descriptor that passes by. */
export class Routes {
  readonly cache: RouteCache
  private readonly listeners: ((news: Descriptor) => void)[] = []

  constructor(
    private readonly directory: Directory,
    routesMax: number,
  ) {
    this.cache = new RouteCache(routesMax)
  }

  onNews(listener: (news: Descriptor) => void): void {
    this.listeners.push(listener)
  }

  learn(news: Descriptor): void {
    this.directory.learnMembers(news)
    this.cache.learn(news)
    for (const listener of this.listeners) listener(news)
  }
}
