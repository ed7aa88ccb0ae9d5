import type { Key, Posting } from '@rangewave/protocol'

/** A write from before it adds its entries until it is applied or lost. */
export interface Hold {
  postings: Map<Key, Posting>
  /** Until it is submitted, which later writes of its keys must wait for. */
  turn: Promise<void> | undefined
}

/** A primary's holds, by the keys of their rows. */
export class Holds {
  private readonly byKey = new Map<Key, Hold[]>()

  /** Gives the turns of the earlier holds on these keys. */
  add(hold: Hold, keys: Iterable<Key>): Promise<void>[] {
    return [...keys].flatMap((key) => {
      const earlier = this.byKey.get(key) ?? []
      this.byKey.set(key, [...earlier, hold])
      return earlier.flatMap(({ turn }) => turn ?? [])
    })
  }

  remove(hold: Hold, keys: Iterable<Key>): void {
    for (const key of keys) {
      const others = this.byKey.get(key)?.filter((each) => each !== hold) ?? []
      if (others.length > 0) this.byKey.set(key, others)
      else this.byKey.delete(key)
    }
  }

  has(key: Key, entryKey: Key): boolean {
    return this.byKey.get(key)?.some(({ postings }) => postings.has(entryKey)) ?? false
  }
}
