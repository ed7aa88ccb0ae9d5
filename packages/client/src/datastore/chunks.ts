import { setImmediate as nextTurn } from 'node:timers/promises'
import { mapped, type Source } from './source.js'

export const CHUNK_ITEMS_MAX = 128
export const CHUNK_BYTES_MAX = 4 * 1024 * 1024

/**
 * Gathers the items that a source has ready, so that they can be sent together. A chunk never waits to fill, since the
 * source may itself be waiting for the results. `prepare` sees each item before the source is asked for the next.
 */
export async function* chunksOf<In, Out>(
  source: Source<In>,
  prepare: (item: In) => Out,
  bytesOf: (item: Out) => number = () => 0,
): AsyncGenerator<Out[], void> {
  const items = mapped(source, prepare)
  /** The item that was asked for and is not yet in a chunk. */
  let next: Promise<IteratorResult<Out, void>> | undefined
  try {
    for (;;) {
      const first = await (next ?? items.next())
      next = undefined
      if (first.done) return
      const chunk = [first.value]
      const turnEnded = nextTurn(undefined)
      for (let bytes = bytesOf(first.value); chunk.length < CHUNK_ITEMS_MAX && bytes < CHUNK_BYTES_MAX;) {
        next = items.next()
        // If the source fails, the items before the failure go first, and the next round throws.
        const step = await Promise.race([next.catch(() => undefined), turnEnded])
        if (!step || step.done) break
        next = undefined
        chunk.push(step.value)
        bytes += bytesOf(step.value)
      }
      yield chunk
    }
  } finally {
    // A source that is still working on an item can only be closed after it, which may be never.
    if (next) items.return().catch(() => undefined)
    else await items.return()
  }
}
