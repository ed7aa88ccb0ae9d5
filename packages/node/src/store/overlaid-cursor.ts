import {
  type Changes,
  compareKeys,
  contains,
  type Cursor,
  CURSOR_PAGE_BYTES,
  type Pair,
  type Span,
} from '@rangewave/protocol'

/** What `base` reads with the layers of changes on top, later layers winning. The layers are read at once. */
export function overlaidCursor(base: Cursor, layers: readonly Changes[], span: Span, reverse: boolean): Cursor {
  const merged = new Map<string, Uint8Array | undefined>()
  for (const layer of layers) for (const [key, value] of layer) if (contains(span, key)) merged.set(key, value)
  if (merged.size === 0) return base

  const order = (a: string, b: string): number => (reverse ? compareKeys(b, a) : compareKeys(a, b))
  // Both are stacks, with the next pair on top.
  const changes = [...merged].sort(([a], [b]) => order(b, a))
  let stored: Pair[] = []
  let baseEnded = false
  return {
    async next(pairsMax) {
      const page: Pair[] = []
      for (let bytes = 0; page.length < pairsMax && bytes < CURSOR_PAGE_BYTES;) {
        if (stored.length === 0 && !baseEnded) {
          if (page.length > 0) break
          stored = (await base.next(pairsMax)).reverse()
          baseEnded = stored.length === 0
        }
        const change = changes.at(-1)
        const pair = stored.at(-1)
        const lead = change && pair ? order(change[0], pair[0]) : change ? -1 : 1
        if (lead >= 0) stored.pop()
        if (lead <= 0) changes.pop()
        const next = lead > 0 ? pair : change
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
