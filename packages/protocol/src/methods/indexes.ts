import { Catalog, IndexDefinition } from '../indexes/catalog.js'
import { EditEntries } from '../state-machine/commands.js'
import { SpanMessage } from '../transaction/read-write-set.js'
import { bool, double, message, string, uint32, word } from '../wire/schema.js'
import { SCAN } from './data.js'
import { method } from './frame.js'

// All of these are from cluster level 2.

/** Addressed to the lowest key. A token with prefixes is given only the indexes within them, and is refused if it names another. */
export const READ_CATALOG = method(
  'data',
  'readCatalog',
  message('ReadCatalog', { name: [1, string, 'optional'] }),
  Catalog,
  'read',
)

/** Creates or drops an index, unless another has been since `revision`. Either way it gives the catalog. */
export const CHANGE_CATALOG = method(
  'data',
  'changeCatalog',
  message('ChangeCatalog', {
    revision: [1, double],
    create: [2, IndexDefinition, 'optional'],
    drop: [3, string, 'optional'],
  }),
  message('ChangedCatalog', { isDone: [1, bool], catalog: [2, Catalog] }),
  'write',
)

/** A page of one index's entries, without their stamps. `REFUSED` means that the index is gone. */
export const SCAN_ENTRIES = method(
  'data',
  'scanEntries',
  message('ScanEntries', { id: [1, double], end: [2, string], limit: [3, uint32] }),
  SCAN.output,
  'read',
)

/** Whether a row has a term: it does, a write under way may give it, or it does not. */
export type Verdict = 'live' | 'pending' | 'stale'

const PostingMessage = message('Posting', { id: [1, double], term: [2, string], key: [3, string] })

/**
 * Judges postings in the order of their rows' keys, as far as the owner of the first one can. It has the entries of the stale
 * ones removed. The prepared writes of `commit` count as applied.
 */
export const JUDGE_POSTINGS = method(
  'data',
  'judgePostings',
  message('JudgePostings', { postings: [1, PostingMessage, 'repeated'], commit: [2, string, 'optional'] }),
  message('Verdicts', { verdicts: [1, word<Verdict>(), 'repeated'] }),
  'read',
)

/** Has the owner of the routing header's key log a catalog, if it is later than its own. Gives the one that it then has. */
export const SPREAD_CATALOG = method(
  'data',
  'spreadCatalog',
  Catalog,
  message('SpreadCatalog', { reached: [1, string], catalog: [2, Catalog] }),
)

/** The edits are in key order. Gives how many of them the owner of the first one has made. */
export const EDIT_ENTRIES = method('data', 'editEntries', EditEntries, message('Edited', { count: [1, uint32] }))

/** The entries in these ordered spans, without their stamps, up to `reached`. */
export const FIND_ENTRIES = method(
  'data',
  'findEntries',
  message('FindEntries', { spans: [1, SpanMessage, 'repeated'] }),
  SCAN.output,
)

/** Deletes a page of entries, from the routing header's key toward `end`. */
export const PURGE_ENTRIES = method(
  'data',
  'purgeEntries',
  message('PurgeEntries', { end: [1, string] }),
  message('Purged', { reached: [1, string] }),
)

/** Adds the entries of a page of rows, from the routing header's key on. With `onlyCheck` it counts those that are missing. */
export const INDEX_ROWS = method(
  'data',
  'indexRows',
  message('IndexRows', { id: [1, double], end: [2, string], onlyCheck: [3, bool] }),
  message('IndexedRows', { reached: [1, string], rows: [2, uint32], indexedRows: [3, uint32], missing: [4, uint32] }),
)

/** Fails unless the writes that a commit has prepared from the routing header's key on keep every unique index. */
export const CHECK_UNIQUE = method(
  'data',
  'checkUnique',
  message('CheckUnique', { commit: [1, string] }),
  message('UniqueChecked', { reached: [1, string], givesWay: [2, bool] }),
)
