import type { Side } from '../base/keys.js'
import { Catalog } from '../indexes/catalog.js'
import { Lock } from '../lock/locks.js'
import { Descriptor } from '../range/descriptor.js'
import { RetryRecord, ticket } from '../range/retry-records.js'
import { handoffPlan, Moves } from '../range/state.js'
import { Commit, CommitId, Decide, indexedField, OpenCommits, Prepare, Resolve } from '../transaction/messages.js'
import { Watch } from '../watch/watches.js'
import { bool, bytes, double, Empty, type Infer, message, string, uint32, union, word } from '../wire/schema.js'

/** Mutations that are applied together or not at all. The owner of the first key decides, and remembers. */
export const Write = message('Write', {
  ...ticket,
  mutations: [5, bytes],
  /** Added by the primary, from cluster level 2: see priors.ts. */
  priors: [6, bytes, 'optional'],
  ...indexedField,
})
export type Write = Infer<typeof Write>

/** `ttlMs` is for a row that it creates. One that exists keeps its deadline. */
export const Increment = message('Increment', {
  ...ticket,
  key: [5, string],
  by: [6, double],
  ttlMs: [7, double, 'optional'],
})

/** Renews an owner's place at a lock for `ttlMs`, or with zero gives it up. With `joins`, one that has none gets the last. */
export const LockStep = message('LockStep', {
  key: [1, string],
  owner: [2, string],
  ttlMs: [3, double],
  joins: [4, bool],
})

/** Pairs of an entry's key and its tail, in key order. */
export const EditEntries = message('EditEntries', { stamp: [1, bytes], edits: [2, bytes] })

export const Reserve = message('Reserve', {
  id: [1, string],
  /** The source as it began the handoff. */
  source: [2, Descriptor],
  /** The side of the source that it gives from. */
  side: [3, word<Side>()],
  /** Adopting raises the target's epoch, so a late duplicate cannot open a finished handoff again. */
  targetEpoch: [4, double],
  /** The source's neighbour on that side, which becomes a new target's. */
  neighbour: [5, Descriptor, 'optional'],
})
export type Reserve = Infer<typeof Reserve>

/** One complete transfer: some keys, and all that their new owner must know. */
export const Piece = message('Piece', {
  id: [1, string],
  sequence: [2, uint32],
  lo: [3, string],
  hi: [4, string],
  rows: [5, bytes],
  /** Adopting the last piece ends the reservation. */
  last: [6, bool],
  epoch: [7, double],
  version: [8, double],
  horizonMs: [9, double],
  retries: [10, RetryRecord, 'repeated'],
  /** The range that lies past this piece: the source, or its far neighbour if the source is now empty. */
  neighbour: [11, Descriptor, 'optional'],
  /** From a source that is now empty. */
  moves: [12, Moves, 'optional'],
  commits: [13, OpenCommits],
  /** These three are from cluster level 2. Like the rows, they carry the time left in place of deadlines. */
  locks: [14, Lock, 'repeated'],
  watches: [15, Watch, 'repeated'],
  history: [16, bytes, 'optional'],
  entries: [17, bytes, 'optional'],
  catalog: [18, Catalog, 'optional'],
})
export type Piece = Infer<typeof Piece>

export const HandoffId = message('HandoffId', { id: [1, string] })

/** `sequence` is the number of pieces that the proposer knows the target to have adopted. */
const step = { id: [1, string], sequence: [2, uint32] } as const

export const Command = union('Command', {
  write: [1, Write],
  expire: [2, message('Expire', { throughMs: [1, double] })],
  link: [3, message('Link', { side: [1, word<Side>()], neighbour: [2, Descriptor] })],
  /** Changes nothing: it marks the log position at which every replica computes its checksum. */
  checksum: [4, message('Checksum', { id: [1, string] })],
  /** Ends a new range that was never given any keys. */
  abandon: [5, Empty],
  begin: [6, message('Begin', handoffPlan)],
  reserve: [7, Reserve],
  release: [8, message('Release', { ...step, bytesMax: [3, double], rowsMax: [4, double] })],
  adopt: [9, Piece],
  close: [10, message('Close', step)],
  unreserve: [11, HandoffId],
  /** `recover` fills a new range with salvaged rows, and then gives it the place of those that were lost. */
  fill: [12, message('Fill', { rows: [1, bytes], commits: [2, OpenCommits], catalog: [3, Catalog, 'optional'] })],
  place: [
    13,
    message('Place', {
      lo: [1, string],
      hi: [2, string],
      epoch: [3, double],
      version: [4, double],
      horizonMs: [5, double],
    }),
  ],
  commit: [20, Commit],
  prepare: [21, Prepare],
  decide: [22, Decide],
  abort: [23, message('Abort', { id: [1, string], anchor: [2, string] })],
  resolve: [24, Resolve],
  /** Deletes a committed decision whose parts are all resolved. */
  erase: [25, CommitId],
  /** From cluster level 2: like `decide`, but it leaves the parts in this range prepared. */
  decideOnly: [26, Decide],
  /** From cluster level 2: applies and unlocks the lowest part that a committed commit has in this range. */
  resolvePart: [27, CommitId],
  /** From cluster level 2: each mutation is a call of its own. */
  writeBatch: [28, Write],
  /** From cluster level 2: see split.ts. `side` is the one that will be counted, and `split` has its count at the mark. */
  markSplit: [29, message('MarkSplit', { id: [1, string], key: [2, string], side: [3, word<Side>()] })],
  split: [
    30,
    message('SplitCount', {
      id: [1, string],
      keys: [2, double],
      bytes: [3, double],
      entryBytes: [4, double, 'optional'],
    }),
  ],
  /** From cluster level 2: counts a pass of the lead among the range's moves. */
  countPass: [31, Empty],
  /** These six are from cluster level 2. A tick opens each entry, and sets the range's clock: see expiry.ts. */
  tick: [32, message('Tick', { clockMs: [1, double] })],
  /** Deletes those of the keys whose rows have expired. */
  reap: [33, message('Reap', { keys: [1, string, 'repeated'] })],
  /** Drops the locks and watches that have lapsed. */
  sweep: [34, Empty],
  increment: [35, Increment],
  lock: [36, LockStep],
  /** Has the range keep the history of a span for `keepMs`, and raises its version to `liftTo`. */
  watch: [
    37,
    message('KeepHistory', {
      id: [1, string],
      lo: [2, string],
      hi: [3, string],
      keepMs: [4, double],
      bytesMax: [5, double],
      liftTo: [6, double],
    }),
  ],
  /** These two are from cluster level 2: see indexing.ts. */
  editEntries: [38, EditEntries],
  catalog: [39, message('TakeCatalog', { key: [1, string], catalog: [2, Catalog], after: [3, double, 'optional'] })],
})
export type Command = Infer<typeof Command>
export type CommandOf<T extends Command['type']> = Extract<Command, { type: T }>

const DATA_COMMANDS = new Set<Command['type']>([
  'write',
  'writeBatch',
  'commit',
  'prepare',
  'decide',
  'abort',
  'resolve',
  'erase',
  'decideOnly',
  'resolvePart',
  'tick',
  'reap',
  'sweep',
  'increment',
  'lock',
  'watch',
  'editEntries',
])

/** Whether it is a client's command, which changes neither bounds nor links. */
export function isDataCommand({ type }: Command): boolean {
  return DATA_COMMANDS.has(type)
}

export const REAP_KEYS_MAX = 250

/** Whether it is a reap that more will follow. */
export function isFullReap(command: Command): boolean {
  return command.type === 'reap' && command.keys.length >= REAP_KEYS_MAX
}

const CLIENT_WRITES = new Set<Command['type']>(['write', 'writeBatch', 'commit', 'prepare', 'increment', 'editEntries'])

/** Whether it adds a client's rows to the log. An overloaded primary refuses these. */
export function isClientWrite({ type }: Command): boolean {
  return CLIENT_WRITES.has(type)
}

/** What applying a command gave. Zero or more is success, and for a write that changed rows, their new version. */
export type Result = number

export const DONE = 0
/** The range's state did not allow the command, and nothing changed. */
export const REFUSED = -1
/** The key that the command was sent for is not in this range. */
export const MOVED = -2
export const CONDITION_FAILED = -3
/** The first key is in this range, and another is not. */
export const SPANS_RANGES = -4
/** An earlier attempt may have been applied, and its record dropped. */
export const FORGOTTEN = -5
/** A prepared commit holds one of its keys. Nothing changed, and the same ticket may be tried again. */
export const BLOCKED = -6
/** Another transaction has the turn on one of its keys. A primary answers this without logging anything. */
export const OUT_OF_TURN = -7
/** The row of an increment is not an integer that a number holds exactly, or the sum would not be. */
export const NOT_INTEGER = -8
export const OVERFLOW = -9
/** The range has as many locks or watches as it may. */
export const FULL = -10
/** A write lacks its index entries. Nothing changed, and the same ticket may be tried again. */
export const UNINDEXED = -11
