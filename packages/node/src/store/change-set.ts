import { createRequire } from 'node:module'
import {
  compareKeys,
  contains,
  type Cursor,
  CURSOR_PAGE_BYTES,
  type Pair,
  type Span,
  type View,
} from '@rangewave/protocol'
import type sortedBtree from 'sorted-btree'

// Node and bundlers disagree on what the default import of this CommonJS package is.
const { default: BTree } = createRequire(import.meta.url)('sorted-btree') as typeof sortedBtree

/** A key's new value. `null` deletes. */
export type Change = [key: string, value: Uint8Array | null]

type Tree = InstanceType<typeof BTree<string, Uint8Array | null>>

/** What a change is charged beyond its bytes, so that a bound on bytes also bounds the number of changes. */
const CHANGE_OVERHEAD_BYTES = 64

/** Changes to a table that are still in memory. */
export class ChangeSet {
  /** Counts overwritten changes too. */
  bytes = 0
  private readonly byKey = new Map<string, Uint8Array | null>()
  /** The same changes in key order. It costs a write more than all else here, so it is kept only once a scan needs it. */
  private tree: Tree | undefined

  get size(): number {
    return this.byKey.size
  }

  /** Undefined if the key has not changed. */
  get(key: string): Uint8Array | null | undefined {
    return this.byKey.size === 0 ? undefined : this.byKey.get(key)
  }

  set(key: string, value: Uint8Array | null): void {
    this.byKey.set(key, value)
    this.tree?.set(key, value)
    this.bytes += CHANGE_OVERHEAD_BYTES + key.length + (value?.length ?? 0)
  }

  /** In key order. */
  toArray(): Change[] {
    return this.tree?.toArray() ?? [...this.byKey.keys()].sort().map((key) => [key, this.byKey.get(key) ?? null])
  }

  /** What `base` reads with these changes on top, as they are now. */
  overlay(base: Cursor, span: Span, reverse: boolean): Cursor {
    return this.byKey.size === 0 ? base : overlaid(this.frozen(), base, span, reverse)
  }

  /** Likewise, for a whole view. */
  overlayView(base: View): View {
    if (this.byKey.size === 0) return base
    const tree = this.frozen()
    return {
      get: (key) => (tree.has(key) ? (tree.get(key) ?? undefined) : base.get(key)),
      scan: (span, reverse) => overlaid(tree, base.scan(span, reverse), span, reverse),
      close: () => base.close(),
    }
  }

  /** A clone costs nothing until the next change. */
  private frozen(): Tree {
    return (this.tree ??= new BTree(this.toArray(), compareKeys, 64)).clone()
  }
}

function overlaid(tree: Tree, base: Cursor, span: Span, reverse: boolean): Cursor {
  const changes = reverse ? tree.entriesReversed(span.hi, undefined, true) : tree.entries(span.lo)
  const nextChange = (): Change | undefined => {
    const next = changes.next()
    return next.done || !contains(span, next.value[0]) ? undefined : next.value
  }
  const first = nextChange()
  return first ? merged(base, first, nextChange, reverse) : base
}

function merged(base: Cursor, first: Change, nextChange: () => Change | undefined, reverse: boolean): Cursor {
  let change: Change | undefined = first
  let stored: Pair[] = []
  let storedAt = 0
  let baseEnded = false
  return {
    async next(pairsMax) {
      const page: Pair[] = []
      for (let bytes = 0; page.length < pairsMax && bytes < CURSOR_PAGE_BYTES;) {
        if (storedAt === stored.length && !baseEnded) {
          if (page.length > 0) break
          stored = await base.next(pairsMax)
          storedAt = 0
          baseEnded = stored.length === 0
        }
        const pair = stored[storedAt]
        const order = change && pair ? compareKeys(change[0], pair[0]) * (reverse ? -1 : 1) : change ? -1 : 1
        const next = order > 0 ? pair : change
        if (order >= 0) storedAt += pair ? 1 : 0
        if (order <= 0) change = nextChange()
        if (!next) break
        const [key, value] = next
        if (!value) continue
        page.push([key, value])
        bytes += key.length + value.length
      }
      return page
    },
    close: () => base.close(),
  }
}
