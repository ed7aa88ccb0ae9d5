/** A binary heap. `before` must be a strict total order, or ties would leave in no fixed order. */
export class Heap<T> {
  private readonly items: T[] = []

  constructor(private readonly before: (a: T, b: T) => boolean) {}

  peek(): T | undefined {
    return this.items[0]
  }

  push(item: T): void {
    const { items } = this
    let index = items.length
    while (index > 0) {
      const above = (index - 1) >> 1
      const parent = items[above] as T
      if (!this.before(item, parent)) break
      items[index] = parent
      index = above
    }
    items[index] = item
  }

  removeFirst(): void {
    const { items } = this
    const item = items.pop() as T
    if (items.length === 0) return
    let index = 0
    for (let below = 1; below < items.length; below = 2 * index + 1) {
      if (below + 1 < items.length && this.before(items[below + 1] as T, items[below] as T)) below++
      const child = items[below] as T
      if (!this.before(child, item)) break
      items[index] = child
      index = below
    }
    items[index] = item
  }
}
