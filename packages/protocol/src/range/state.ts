import { isEmpty, type Key, type Side, START } from '../base/keys.js'
import { Catalog } from '../indexes/catalog.js'
import { HOME_REPLICA_ID, type Member, Membership } from '../raft/membership.js'
import { double, type Infer, message, string, uint32, word, bool } from '../wire/schema.js'
import { Descriptor } from './descriptor.js'

/** A MIG is two handoffs: the helper's `vacate`, then the `mig` that gives it a share. */
export type HandoffReason = 'join' | 'leave' | 'nix' | 'vacate' | 'mig' | 'fold'

/** The plan of a handoff: the source gives `target` its keys on one `side` of `goal`. */
export const handoffPlan = {
  id: [1, string],
  target: [2, Descriptor],
  side: [3, word<Side>()],
  goal: [4, string],
  reason: [5, word<HandoffReason>()],
} as const

const Outbox = message('Outbox', { lo: [1, string], hi: [2, string], keys: [3, double], bytes: [4, double] })
export type Outbox = Infer<typeof Outbox>

export const OutgoingHandoff = message('OutgoingHandoff', {
  ...handoffPlan,
  /** Pieces released so far. */
  sequence: [6, uint32],
  /** The last piece released. It is set from the first release until the handoff closes. */
  outbox: [7, Outbox, 'optional'],
})
export type OutgoingHandoff = Infer<typeof OutgoingHandoff>

export const IncomingHandoff = message('IncomingHandoff', {
  id: [1, string],
  source: [2, Descriptor],
  /** The side of this range on which the source lies. */
  side: [3, word<Side>()],
  /** Pieces adopted so far. */
  sequence: [4, uint32],
})
export type IncomingHandoff = Infer<typeof IncomingHandoff>

/** A split that has been marked. `keys` and `bytes` are what `side` of the boundary has gained since. */
const Splitting = message('Splitting', {
  /** The id of the new range, which gets the keys from `key` on. */
  id: [1, string],
  key: [2, string],
  side: [3, word<Side>()],
  keys: [4, double],
  bytes: [5, double],
  entryBytes: [6, double, 'optional'],
})

/** Balancing done by this range and by those that it absorbed. `bytesMoved` also has the handoffs of joins and leaves. */
export const Moves = message('Moves', {
  nix: [1, double],
  mig: [2, double],
  keysMoved: [3, double],
  bytesMoved: [4, double],
})
export type Moves = Infer<typeof Moves>

export const NO_MOVES: Readonly<Moves> = { nix: 0, mig: 0, keysMoved: 0, bytesMoved: 0 }

export function addMoves(a: Moves, b: Moves): Moves {
  return {
    nix: a.nix + b.nix,
    mig: a.mig + b.mig,
    keysMoved: a.keysMoved + b.keysMoved,
    bytesMoved: a.bytesMoved + b.bytesMoved,
  }
}

export const RangeState = message('RangeState', {
  id: [1, string],
  /** The last log entry applied. */
  applied: [2, double],
  lo: [3, string],
  hi: [4, string],
  epoch: [5, double],
  membership: [6, Membership],
  ended: [7, bool],
  /** The last version given to a row, here or in any range that gave keys to this one. */
  version: [8, double],
  keys: [9, double],
  bytes: [10, double],
  /** Retry records with stamps up to this have been dropped, so a write stamped this early may be a retry. */
  horizonMs: [11, double],
  moves: [12, Moves],
  /** At most one of these two is set. */
  outgoing: [13, OutgoingHandoff, 'optional'],
  incoming: [14, IncomingHandoff, 'optional'],
  /** Level 0 of the skip graph. Hints, kept here so that they outlive a primary. */
  left: [15, Descriptor, 'optional'],
  right: [16, Descriptor, 'optional'],
  /** These two are from cluster level 2. A range does not split during a handoff. */
  splitting: [17, Splitting, 'optional'],
  /** For a range that was split off: the members with lower replica ids get their replicas by applying the split. */
  inheritedIds: [18, uint32, 'optional'],
  /** The range's clock, as its primary last logged it. From cluster level 2 every entry with commands sets it. */
  clockMs: [19, double, 'optional'],
  /** Set for good by the first row that expires. Until then no read or write looks for deadlines. */
  expiring: [20, bool, 'optional'],
  /** Set once the cluster has had an index. */
  catalog: [21, Catalog, 'optional'],
  /** The part of `bytes` that is index entries. */
  entryBytes: [22, double, 'optional'],
  /** A write whose entries were added before this epoch may lack some. */
  indexedFrom: [23, double, 'optional'],
})
export type RangeState = Infer<typeof RangeState>

/** A new range starts as if it had applied one entry, of term 1, so that an empty log never matches it. */
export const FIRST_INDEX = 1

/** A range that owns no keys yet, with its creator as its only member. */
export function freshState(id: string, maker: Omit<Member, 'replicaId' | 'voter'>): RangeState {
  return {
    id,
    applied: FIRST_INDEX,
    lo: START,
    hi: START,
    epoch: 1,
    membership: {
      members: [{ ...maker, replicaId: HOME_REPLICA_ID, voter: true }],
      nextReplicaId: HOME_REPLICA_ID + 1,
    },
    ended: false,
    version: 0,
    keys: 0,
    bytes: 0,
    horizonMs: 0,
    moves: NO_MOVES,
  }
}

export function clockOf({ clockMs = 0 }: RangeState): number {
  return clockMs
}

/** Whether its log shows that every peer is upgraded. Until then its state keeps the form of the first release. */
export function isUpgraded({ clockMs }: RangeState): boolean {
  return clockMs !== undefined
}

/** The split's counts, if a change of this key adds to them. */
export function countedSide({ splitting }: RangeState, key: Key): RangeState['splitting'] {
  return splitting && splitting.side === (key < splitting.key ? 'left' : 'right') ? splitting : undefined
}

export function inHandoff(state: RangeState): boolean {
  return state.outgoing !== undefined || state.incoming !== undefined
}

export function isChangingBounds(state: RangeState): boolean {
  return inHandoff(state) || state.splitting !== undefined
}

/** Created, but not yet given any keys. */
export function isFresh(state: RangeState): boolean {
  return isEmpty(state) && !inHandoff(state) && !state.ended
}

export function describe(state: RangeState, primary = '', term = 0): Descriptor {
  const { id, lo, hi, epoch, membership, ended } = state
  return { id, lo, hi, epoch, membership, ended, primary, term }
}
