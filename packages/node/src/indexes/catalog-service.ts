import {
  type Catalog,
  CHANGE_CATALOG,
  checkDefinition,
  checkIndexName,
  contains,
  EMPTY_CATALOG,
  type Index,
  type IndexDefinition,
  INDEXES_MAX,
  isActive,
  isListed,
  LEVEL_2,
  newIndex,
  type Position,
  type RangeState,
  RangewaveError,
  READ_CATALOG,
  SPREAD_CATALOG,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { checkUpgraded, malformed } from '../serving/requests.js'
import { changeCatalog, hasIndexWork, workOnIndexes } from './builder.js'

/** Serves the catalog (protocol's indexes/catalog.ts), and has the owner of the lowest key see its changes through. */
export function serveCatalog(context: PeerContext, replicas: LocalReplicas, dispatcher: Dispatcher): void {
  const { cluster, ports } = context
  const build = replicas.chores.add((primary) =>
    hasIndexWork(context, primary) ? workOnIndexes(context, primary) : undefined,
  )

  function catalogAt({ catalog = EMPTY_CATALOG }: RangeState, { key, below }: Position): Catalog {
    if (key !== START || below) throw malformed('the catalog is with the lowest key')
    if (cluster.level < LEVEL_2 || catalog.generation === cluster.generation) return catalog
    throw new RangewaveError('UNAVAILABLE', 'indexes wait until every key has an owner again; see `rangewave status`')
  }

  dispatcher.onRead(READ_CATALOG, ({ range }, _, position) => catalogAt(range.state, position))

  dispatcher.onChange(CHANGE_CATALOG, async (primary, { revision, create, drop }, to) => {
    checkUpgraded(context)
    if (create) checkDefinition(create)
    else checkIndexName(drop)
    await primary.readIndex()
    if (!contains(primary.state, to.key)) return undefined
    if (catalogAt(primary.state, to).revision !== revision)
      return { isDone: false, catalog: catalogAt(primary.state, to) }
    const isDone = await changeCatalog(primary, (catalog) => {
      if (catalog.revision !== revision) return undefined
      const id = catalog.version + 1
      const indexes = create ? withCreated(catalog.indexes, create, id) : withDropped(catalog.indexes, drop)
      return { indexes, revision: id, isSpread: false }
    })
    if (isDone) ports.log.info({ index: create?.name ?? drop }, create ? 'building an index' : 'dropping an index')
    build(primary)
    return { isDone, catalog: primary.state.catalog ?? EMPTY_CATALOG }
  })

  dispatcher.onChange(SPREAD_CATALOG, async (primary, catalog, { key }) => {
    const { state } = primary
    const isNews = catalog.version > (state.catalog?.version ?? 0)
    await (isNews ? primary.submit({ type: 'catalog', key, catalog }) : primary.readIndex())
    if (!contains(state, key) || catalog.version > (state.catalog?.version ?? 0)) return undefined
    return { reached: state.hi, catalog: state.catalog ?? EMPTY_CATALOG }
  })
}

function withCreated(indexes: readonly Index[], definition: IndexDefinition, id: number): Index[] {
  if (indexes.some((index) => index.name === definition.name && isActive(index)))
    throw new RangewaveError('REFUSED', `there is an index named ${definition.name}; drop it first`)
  const others = withDropped(indexes, definition.name)
  if (others.filter(isListed).length >= INDEXES_MAX)
    throw new RangewaveError('TOO_LARGE', `a cluster has at most ${INDEXES_MAX} indexes`)
  if (others.length >= 2 * INDEXES_MAX)
    throw new RangewaveError('OVERLOADED', 'many dropped indexes are still being deleted')
  return [...others, newIndex(definition, id)]
}

function withDropped(indexes: readonly Index[], name: string | undefined): Index[] {
  return indexes.flatMap((index): Index | [] => {
    if (index.name !== name || !isListed(index)) return index
    if (index.phase === 'failed') return []
    return { ...index, phase: isActive(index) ? 'dropping' : index.phase, failure: undefined }
  })
}
