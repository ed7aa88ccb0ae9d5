/**
 * The state machine's part in indexes. A primary adds a write's entries before it logs the write (node's indexes/upkeep.ts).
 *
 * Invariant: no row under an index is written unless its primary added entries for that index, and has owned the key since.
 */
import { contains, viewOf } from '../base/keys.js'
import { allows, type Catalog, EMPTY_CATALOG, isIndexed, isMaintained } from '../indexes/catalog.js'
import { indexIdOf, STAMP_BYTES } from '../indexes/entry-keys.js'
import type { Mutation } from '../range/row.js'
import type { RangeState } from '../range/state.js'
import type { Indexed } from '../transaction/messages.js'
import { unpackPairs } from '../wire/packing.js'
import { type CommandOf, DONE, MOVED, REFUSED, type Result } from './commands.js'
import type { RangeContents } from './contents.js'

/** Keeps the later of two catalogs. The writes that were indexed without one of its indexes are then turned away. */
export function takeCatalog(state: RangeState, catalog: Catalog | undefined): void {
  const known = state.catalog ?? EMPTY_CATALOG
  if (!catalog || catalog.version <= known.version) return
  state.catalog = catalog
  if (catalog.indexes.some(({ id }) => id > known.version)) state.indexedFrom = ++state.epoch
}

/** With `after`, it is a change that the owner of the lowest key makes to that version. */
export function applyCatalog({ state }: RangeContents, { key, catalog, after }: CommandOf<'catalog'>): Result {
  if (!contains(state, key)) return MOVED
  if (after !== undefined && after !== (state.catalog?.version ?? 0)) return REFUSED
  takeCatalog(state, catalog)
  return DONE
}

/** A command that lacks entries gets `UNINDEXED`, and is indexed afresh. */
export function lacksEntries(state: RangeState, indexed: Indexed | undefined, mutations: readonly Mutation[]): boolean {
  const { catalog, indexedFrom = 0 } = state
  if (!catalog) return false
  const covered = indexed && indexed.epoch >= indexedFrom ? indexed : undefined
  return mutations.some(
    ({ key, value }) =>
      value && !(covered && contains(covered, key)) && contains(state, key) && isIndexed(catalog, key),
  )
}

/**
 * Adds entries, and removes those with an empty tail, as far as they lie in the range. Gives how many that is. Edits may come
 * late, twice or out of order, so a removal spares an entry that was added with a later stamp.
 */
export function applyEdit({ state, entries }: RangeContents, { stamp, edits }: CommandOf<'editEntries'>): Result {
  let count = 0
  for (const [key, tail] of unpackPairs(edits)) {
    if (!contains(state, key)) break
    count++
    const before = entries.get(key)
    if (before && Buffer.compare(viewOf(before, 0, STAMP_BYTES), stamp) > 0) continue
    if (tail.length === 0) {
      if (before) entries.replace(key, before, undefined)
    } else if (allows(state.catalog, indexIdOf(key), isMaintained))
      entries.replace(key, before, Buffer.concat([stamp, tail]))
  }
  return count > 0 ? count : MOVED
}
