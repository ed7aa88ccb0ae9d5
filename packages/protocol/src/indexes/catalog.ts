/**
 * The catalog of indexes. The owner of the lowest key has the latest and alone changes it. Every other range logs a copy,
 * and where two copies meet, as in a handoff, the higher version wins.
 *
 * An index passes through these phases, and enters the next only once every range knows of the last:
 *
 * - building: writes keep it up, while the rows that were there before are added.
 * - ready: it serves queries.
 * - dropping: it serves none, but writes still keep it up for the ranges that have not heard.
 * - purging: its entries are deleted. One whose build failed then stays in the list, with the cause.
 */
import { invalid } from '../base/errors.js'
import { type Key, START } from '../base/keys.js'
import { checkKey } from '../base/limits.js'
import { checkField } from '../query/field.js'
import { bool, double, type Infer, message, string, word } from '../wire/schema.js'

export type IndexPhase = 'building' | 'ready' | 'dropping' | 'purging' | 'failed'

export const INDEXES_MAX = 64
export const INDEX_FIELDS_MAX = 8

const NAME = /^[\w.-]{1,64}$/

const definitionFields = {
  name: [1, string],
  prefix: [2, string],
  fields: [3, string, 'repeated'],
  /** It has the words of its fields, in place of their values. */
  isText: [4, bool],
  unique: [5, bool],
} as const

export const IndexDefinition = message('IndexDefinition', definitionFields)
export type IndexDefinition = Infer<typeof IndexDefinition>

export const Index = message('Index', {
  ...definitionFields,
  /** Never used twice, and never above the catalog's version. */
  id: [6, double],
  phase: [7, word<IndexPhase>()],
  /** The build has added the rows below this key, which were this many of about `rowsTotal`. Or the purge has come so far. */
  reached: [8, string],
  rows: [9, double],
  rowsTotal: [10, double, 'optional'],
  /** Those of `rows` that had any term. */
  indexedRows: [12, double],
  failure: [11, message('BuildFailure', { code: [1, string], message: [2, string] }), 'optional'],
})
export type Index = Infer<typeof Index>

export const Catalog = message('Catalog', {
  version: [1, double],
  /** The version at which a user last created or dropped an index. */
  revision: [2, double],
  /** The last recovery that its indexes were built after. */
  generation: [3, double],
  /** Every range has each index in its present phase. */
  isSpread: [4, bool],
  indexes: [5, Index, 'repeated'],
})
export type Catalog = Infer<typeof Catalog>

export const EMPTY_CATALOG: Readonly<Catalog> = { version: 0, revision: 0, generation: 0, isSpread: true, indexes: [] }

export function isMaintained({ phase }: Index): boolean {
  return phase === 'building' || phase === 'ready' || phase === 'dropping'
}

/** Whether it is neither dropped nor failed. */
export function isActive({ phase }: Index): boolean {
  return phase === 'building' || phase === 'ready'
}

/** Whether it holds its name, and so is shown to users. */
export function isListed(index: Index): boolean {
  return isActive(index) || index.failure !== undefined
}

/** Whether `test` holds for the index with this id. A copy of the catalog that is too old to have it takes that it does. */
export function allows(catalog: Catalog | undefined, id: number, test: (index: Index) => boolean): boolean {
  return !catalog || id > catalog.version || catalog.indexes.some((index) => index.id === id && test(index))
}

/** Whether writes of this key must keep an index up. */
export function isIndexed(catalog: Catalog | undefined, key: Key): boolean {
  return catalog !== undefined && catalog.indexes.some((index) => key.startsWith(index.prefix) && isMaintained(index))
}

export function newIndex({ name, prefix, fields, isText, unique }: IndexDefinition, id: number): Index {
  return { name, prefix, fields, isText, unique, id, phase: 'building', reached: prefix, rows: 0, indexedRows: 0 }
}

export function isSameDefinition(a: IndexDefinition, b: IndexDefinition): boolean {
  return Buffer.compare(IndexDefinition.encode(a), IndexDefinition.encode(b)) === 0
}

export function checkIndexName(name: unknown): asserts name is string {
  if (typeof name === 'string' && NAME.test(name) && !/^\.+$/.test(name)) return
  throw invalid("an index's name is 1 to 64 letters, digits, dots, dashes or underscores")
}

/** Both the client and the peer call this. */
export function checkDefinition({ name, prefix, fields, isText, unique }: IndexDefinition): void {
  checkIndexName(name)
  if (prefix !== START) checkKey(prefix)
  if (fields.length < 1 || fields.length > INDEX_FIELDS_MAX)
    throw invalid(`an index has 1 to ${INDEX_FIELDS_MAX} fields`)
  for (const field of fields) checkField(field)
  if (new Set(fields).size < fields.length) throw invalid('an index has each field once')
  if (isText && unique) throw invalid('a word index cannot be unique')
}
