import { type Descriptor, RouteCache } from '@rangewave/protocol'
import type { AddressBook } from './address-book.js'

/** Feeds every descriptor that is seen to the route cache, the address book and the listeners. */
export class Routes {
  readonly cache: RouteCache
  private readonly listeners: ((update: Descriptor) => void)[] = []

  constructor(
    private readonly addressBook: AddressBook,
    routesMax: number,
  ) {
    this.cache = new RouteCache(routesMax)
  }

  onUpdate(listener: (update: Descriptor) => void): void {
    this.listeners.push(listener)
  }

  learn(update: Descriptor): void {
    this.addressBook.learnMembers(update)
    this.cache.learn(update)
    for (const listener of this.listeners) listener(update)
  }
}
