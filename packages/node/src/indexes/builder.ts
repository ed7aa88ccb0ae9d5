import { type Call, estimateRows, tile } from '@rangewave/client'
import {
  type Catalog,
  DONE,
  EMPTY_CATALOG,
  entryPrefix,
  entrySpan,
  EVERYTHING,
  hasCode,
  type Index,
  INDEX_ROWS,
  type IndexPhase,
  isActive,
  isEmpty,
  type Key,
  LEVEL_2,
  minKey,
  MOVED,
  newIndex,
  prefixSpan,
  PURGE_ENTRIES,
  RangewaveError,
  SPREAD_CATALOG,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'
import { findClashes } from './verify.js'

const RANGES_AT_ONCE_MAX = 32

/** A step is given this many first attempts' time. One that fails is tried again in the next pass of the chores. */
const PATIENCE_IN_CALLS = 8

/** The failures of a build that no retry mends. */
const FINAL_CODES = ['CONDITION_FAILED', 'TOO_LARGE'] as const

/** Whether this primary has the catalog, and the catalog is not at rest. */
export function hasIndexWork({ cluster }: PeerContext, { state }: Primary): boolean {
  if (state.lo !== START || isEmpty(state) || cluster.level < LEVEL_2) return false
  const { generation, isSpread, indexes } = state.catalog ?? EMPTY_CATALOG
  return (
    generation !== cluster.generation ||
    !isSpread ||
    indexes.some(({ phase }) => phase !== 'ready' && phase !== 'failed')
  )
}

/** Logs the next version of the catalog, unless `change` gives none. */
export async function changeCatalog(
  primary: Primary,
  change: (catalog: Catalog) => Partial<Catalog> | undefined,
): Promise<boolean> {
  for (;;) {
    const before = primary.state.catalog ?? EMPTY_CATALOG
    const changes = change(before)
    if (!changes) return false
    const catalog = { ...before, version: before.version + 1, ...changes }
    const result = await primary.submit({ type: 'catalog', key: START, catalog, after: before.version })
    if (result === DONE) return true
    if (result === MOVED) throw new RangewaveError('UNAVAILABLE', 'the catalog has moved to another range')
  }
}

/** Takes each index through its phases. Every step is logged in the catalog, so that any later owner of it carries on. */
export async function workOnIndexes(context: PeerContext, primary: Primary): Promise<void> {
  const { router, tunables, cluster, ports } = context
  const newCall = (): Call => router.within(PATIENCE_IN_CALLS * tunables.callTimeoutMs, primary.signal)

  /** Gives the latest that any range has. */
  async function spread(catalog: Catalog): Promise<Catalog> {
    let latest = catalog
    await tile(context, EVERYTHING, RANGES_AT_ONCE_MAX, newCall, async ({ lo, hi }) => {
      const reply = await router.toKey(SPREAD_CATALOG, { key: lo }, catalog, newCall())
      if (reply.catalog.version > latest.version) latest = reply.catalog
      return { lo, hi: minKey(hi, reply.reached) }
    })
    return latest
  }

  /** Unless the index has entered another phase meanwhile. Undefined takes it out of the catalog. */
  function update(index: Index, change: (now: Index) => Partial<Index> | undefined): Promise<boolean> {
    return changeCatalog(primary, ({ indexes, isSpread }) => {
      const now = indexes.find(({ id, phase }) => id === index.id && phase === index.phase)
      if (!now) return undefined
      const changes = change(now)
      return {
        indexes: indexes.flatMap((each) => (each !== now ? each : changes ? { ...now, ...changes } : [])),
        isSpread: isSpread && changes !== undefined && changes.phase === undefined,
      }
    })
  }

  /** Rows and entries may both have gone back in time, so every index is replaced by a new one. */
  async function rebuild(): Promise<void> {
    const { generation } = cluster
    const latest = await spread(EMPTY_CATALOG)
    await changeCatalog(primary, (own) => {
      const known = own.version > latest.version ? own : latest
      const fresh = known.indexes.filter(isActive).map((index, at) => newIndex(index, known.version + 1 + at))
      const old = known.indexes.map((index): Index => (isActive(index) ? { ...index, phase: 'dropping' } : index))
      const version = known.version + 1 + fresh.length
      return { version, revision: version, generation, isSpread: false, indexes: [...old, ...fresh] }
    })
    ports.log.debug({ generation }, 'building the indexes again after a recovery')
  }

  /** Takes pages up to `end` for one maintenance period, so that other indexes get their turn. Gives how far it came. */
  async function forAWhile(from: Key, end: Key, page: (key: Key) => Promise<Key>): Promise<Key> {
    const untilMs = ports.clock.now() + tunables.maintenanceMs
    while (from < end && ports.clock.now() < untilMs) from = await page(from)
    return from
  }

  async function purgeSome(index: Index): Promise<void> {
    const { hi: end } = entrySpan(index.id)
    const purgePage = async (key: Key): Promise<Key> =>
      (await router.toKey(PURGE_ENTRIES, { key }, { end }, newCall())).reached
    const reached = await forAWhile(index.reached, end, purgePage)
    await update(index, ({ failure }) => (reached < end ? { reached } : failure && { phase: 'failed' }))
    if (reached >= end) ports.log.debug({ index: index.name }, 'purged an index')
  }

  async function buildSome(index: Index): Promise<void> {
    const { id, prefix, reached, rows, indexedRows, rowsTotal } = index
    const span = prefixSpan(prefix)
    if (rowsTotal === undefined) {
      const { keys } = await estimateRows(context, span, newCall)
      await update(index, () => ({ rowsTotal: keys }))
    } else if (reached < span.hi) {
      const progress = { reached, rows, indexedRows }
      progress.reached = await forAWhile(reached, span.hi, async (key) => {
        const page = await router.toKey(INDEX_ROWS, { key }, { id, end: span.hi, onlyCheck: false }, newCall())
        progress.rows += page.rows
        progress.indexedRows += page.indexedRows
        return page.reached
      })
      await update(index, () => progress)
    } else {
      const [clash] = index.unique ? await findClashes(context, index, newCall) : []
      if (clash) throw new RangewaveError('CONDITION_FAILED', clash)
      if (await update(index, () => ({ phase: 'ready' }))) ports.log.info({ index: index.name, rows }, 'built an index')
    }
  }

  async function build(index: Index): Promise<void> {
    try {
      await buildSome(index)
    } catch (error) {
      if (!hasCode(error, ...FINAL_CODES)) throw error
      ports.log.warn({ index: index.name, cause: error.message }, 'could not build an index')
      await update(index, () => ({ ...purgeOf(index), failure: { code: error.code, message: error.message } }))
    }
  }

  while (hasIndexWork(context, primary) && !primary.signal.aborted) {
    const catalog = primary.state.catalog ?? EMPTY_CATALOG
    const inPhase = (wanted: IndexPhase): Index | undefined => catalog.indexes.find(({ phase }) => phase === wanted)
    const [dropping, purging, building] = [inPhase('dropping'), inPhase('purging'), inPhase('building')]
    if (catalog.generation !== cluster.generation) await rebuild()
    else if (!catalog.isSpread) {
      await spread(catalog)
      await changeCatalog(primary, ({ version }) => (version === catalog.version ? { isSpread: true } : undefined))
    } else if (dropping) await update(dropping, purgeOf)
    else {
      if (building) await build(building)
      if (purging) await purgeSome(purging)
    }
  }
}

function purgeOf({ id }: Index): Partial<Index> {
  return { phase: 'purging', reached: entryPrefix(id) }
}
