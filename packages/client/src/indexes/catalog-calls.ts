import {
  type Catalog,
  CHANGE_CATALOG,
  checkDefinition,
  checkIndexName,
  EMPTY_CATALOG,
  errorOf,
  ignoreExpected,
  type Index,
  type IndexDefinition,
  INDEXES_MAX,
  type Infer,
  invalid,
  isActive,
  isListed,
  isSameDefinition,
  type Key,
  LEVEL_2,
  prefixSpan,
  RangewaveError,
  READ_CATALOG,
  sleep,
  START,
} from '@rangewave/protocol'
import { spanOf } from '../input/encoding.js'
import { type BuildProgress, type CreateIndexOptions, flagOf } from '../input/options.js'
import { type Call, checkUpgraded, isTransient } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** An index as `db.indexes()` lists it. It has either `fields` or `text`. */
export interface IndexInfo<K = string> {
  name: string
  prefix: K
  fields?: string[]
  text?: string[]
  unique: boolean
  state: 'building' | 'ready' | 'failed'
  /** While it is being built: the rows so far, and about how many there are. */
  progress?: BuildProgress
  /** Once it is ready: the rows that its build found under the prefix, and how many of them had its fields. */
  built?: { rows: number; indexed: number }
  /** Why its build failed. */
  error?: string
}

const POLL_FIRST_MS = 10
const POLL_CAP_MS = 200

export function definitionOf(name: string, options: CreateIndexOptions): IndexDefinition {
  const { prefix, fields, text } = options
  if (prefix === undefined)
    throw invalid("an index needs the prefix of its rows, as in { prefix: 'city/' }, or '' for all")
  const list = fields ?? text
  if ((fields && text) || !Array.isArray(list))
    throw invalid("give an index a list of either fields or text, as in { fields: ['country'] } or { text: ['name'] }")
  const definition = {
    name,
    prefix: spanOf({ prefix }).lo,
    fields: [...(list as string[])],
    isText: fields === undefined,
    unique: flagOf('unique', options.unique),
  }
  checkDefinition(definition)
  return definition
}

export function infoOf<K>(index: Index, decodeKey: (key: Key) => K): IndexInfo<K> {
  const { name, prefix, fields, isText, unique, phase, failure } = index
  const info = { name, prefix: decodeKey(prefix), ...(isText ? { text: fields } : { fields }), unique }
  if (failure) return { ...info, state: 'failed', error: failure.message }
  return phase === 'ready'
    ? { ...info, state: 'ready', built: { rows: index.rows, indexed: index.indexedRows } }
    : { ...info, state: 'building', progress: progressOf(index) }
}

/** `name` is the index that the caller is after, if it is after one. */
export async function readCatalog(session: Session, call: Call, name?: string): Promise<Catalog> {
  return session.rpc.clusterLevel < LEVEL_2
    ? EMPTY_CATALOG
    : session.router.toKey(READ_CATALOG, { key: START }, { name }, call)
}

export function listedAs({ indexes }: Catalog, name: string): Index | undefined {
  return indexes.find((index) => index.name === name && isListed(index))
}

/** Throws if the name is another index's. */
export function checkNameIsFree(catalog: Catalog, definition: IndexDefinition): void {
  const found = listedAs(catalog, definition.name)
  if (!found || !isActive(found) || isSameDefinition(found, definition)) return
  throw new RangewaveError(
    'REFUSED',
    `there is an index named ${definition.name} with another definition; drop it first`,
  )
}

/** Resolves once the index is ready. One that exists with this definition is waited for. `untilMs` ends the wait, and not the build. */
export async function createIndex(
  session: Session,
  definition: IndexDefinition,
  newCall: () => Call,
  {
    untilMs = Infinity,
    onProgress,
  }: { untilMs?: number; onProgress?: ((progress: BuildProgress) => void) | undefined } = {},
): Promise<Index> {
  checkUpgraded(session, 'an index')
  const { name } = definition
  session.scope?.checkSpan(prefixSpan(definition.prefix))
  let catalog = await readCatalog(session, newCall(), name)
  for (let isDone = false; !isDone && !isListedAndActive(catalog, name);) {
    const change = { revision: catalog.revision, create: definition }
    ;({ isDone, catalog } = await changeCatalog(session, change, newCall()))
  }
  for (let polls = 0; ; polls++) {
    checkNameIsFree(catalog, definition)
    const index = listedAs(catalog, name)
    if (!index) throw new RangewaveError('REFUSED', `index ${name} was dropped while it was being built`)
    if (index.phase === 'ready') return index
    if (index.failure) {
      await changeCatalog(session, { revision: catalog.revision, drop: name }, newCall()).catch(ignoreExpected)
      throw errorOf(index.failure)
    }
    onProgress?.(progressOf(index))
    if (session.ports.clock.now() >= untilMs) throw stillBuilding(index)
    await pause(session, polls, newCall())
    const call = newCall()
    call.deadlineMs = Math.min(call.deadlineMs, Math.max(untilMs, call.startMs + POLL_CAP_MS))
    catalog = await readCatalog(session, call).catch((error: unknown) => {
      if (!isTransient(error)) throw error
      return catalog
    })
  }
}

/** Resolves once no range serves or enforces it. Its entries are deleted afterwards. Gives whether there was one. */
export async function dropIndex(session: Session, name: string, call: Call): Promise<boolean> {
  checkIndexName(name)
  let catalog = await readCatalog(session, call, name)
  const id = listedAs(catalog, name)?.id
  if (id === undefined) return false
  while (listedAs(catalog, name)?.id === id)
    ({ catalog } = await changeCatalog(session, { revision: catalog.revision, drop: name }, { ...call }))
  try {
    for (let polls = 0; catalog.indexes.some((index) => index.id === id && index.phase === 'dropping'); polls++) {
      await pause(session, polls, call)
      if (session.ports.clock.now() >= call.deadlineMs)
        throw new RangewaveError('UNAVAILABLE', 'a range has not answered')
      catalog = await readCatalog(session, call)
    }
    return true
  } catch (error) {
    if (!(error instanceof RangewaveError)) throw error
    throw new RangewaveError('OUTCOME_UNKNOWN', `index ${name} is still being dropped (${error.message})`, {
      cause: error,
    })
  }
}

/** The indexes that a client has found ready. A query learns from the entries' owner that one no longer is. */
export class ReadyIndexes {
  private readonly byName = new Map<string, Index>()

  constructor(private readonly session: Session) {}

  cached(name: string): Index | undefined {
    return this.byName.get(name)
  }

  /** Waits for one that is being built, for as long as the call may. */
  async fetch(name: string, call: Call): Promise<Index> {
    const { session } = this
    checkIndexName(name)
    this.byName.delete(name)
    for (let polls = 0; ; polls++) {
      const index = listedAs(await readCatalog(session, call, name), name)
      if (!index) throw invalid(`there is no index named ${name}`)
      if (index.failure)
        throw new RangewaveError('REFUSED', `index ${name} could not be built: ${index.failure.message}`)
      if (index.phase === 'ready') {
        if (this.byName.size >= INDEXES_MAX) this.byName.clear()
        this.byName.set(name, index)
        return index
      }
      if (session.ports.clock.now() + 2 * POLL_CAP_MS >= call.deadlineMs) throw stillBuilding(index)
      await pause(session, polls, call)
    }
  }
}

function isListedAndActive({ indexes }: Catalog, name: string): boolean {
  return indexes.some((index) => index.name === name && isActive(index))
}

function changeCatalog(
  { router }: Session,
  change: Infer<typeof CHANGE_CATALOG.input>,
  call: Call,
): Promise<Infer<typeof CHANGE_CATALOG.output>> {
  return router.toKey(CHANGE_CATALOG, { key: START }, change, { ...call, inDoubt: false })
}

function progressOf({ rows, rowsTotal = 0 }: Index): BuildProgress {
  return { rows, total: Math.max(rows, rowsTotal) }
}

function stillBuilding(index: Index): RangewaveError {
  const { rows, total } = progressOf(index)
  return new RangewaveError(
    'UNAVAILABLE',
    `index ${index.name} is still being built, with ${rows} of about ${total} rows done`,
  )
}

function pause({ ports }: Session, polls: number, { signal }: Call): Promise<void> {
  return sleep(ports.clock, Math.min(POLL_CAP_MS, POLL_FIRST_MS * 1.5 ** polls), signal)
}
