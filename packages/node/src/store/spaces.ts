import { pagesOf, prefixed, prefixSpan, readAll, schema, type Tasks } from '@rangewave/protocol'
import { KEYS, spaceName } from './layout.js'
import type { Store } from './store.js'

const NextSpace = schema.message('NextSpace', { number: [1, schema.double] })

/** Gives out spaces, and empties those that are no longer used. A space is garbage until it is claimed. */
export class Spaces {
  private sweeping: Promise<void> = Promise.resolve()

  constructor(
    private readonly store: Store,
    private readonly tasks: Tasks,
  ) {}

  /** Carries on with what a crash left. */
  async resume(): Promise<void> {
    for (const [space] of await readAll(prefixed(this.store, KEYS.garbage))) this.discard(space)
  }

  allocate(): string {
    const number = this.store.read(KEYS.nextSpace, NextSpace)?.number ?? 1
    this.store.put(KEYS.nextSpace, NextSpace.encode({ number: number + 1 }))
    this.store.put(KEYS.garbage + spaceName(number), schema.NO_BYTES)
    return spaceName(number)
  }

  claim(space: string): void {
    this.store.delete(KEYS.garbage + space)
  }

  discard(space: string): void {
    this.store.put(KEYS.garbage + space, schema.NO_BYTES)
    this.enqueue(async () => {
      for await (const page of pagesOf(this.store.scan(prefixSpan(space), false))) {
        for (const [key] of page) this.store.delete(key)
        await this.store.synced()
      }
      await this.store.compact(prefixSpan(space))
      this.store.delete(KEYS.garbage + space)
    })
  }

  private enqueue(work: () => Promise<void>): void {
    this.sweeping = this.sweeping.then(work).catch((error: unknown) => this.tasks.fail(error))
  }
}
