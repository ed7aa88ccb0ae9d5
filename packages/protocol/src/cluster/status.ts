import type { HandoffReason } from '../range/state.js'
import { bool, double, type Infer, message, string, uint32, word } from '../wire/schema.js'
import type { PolicyName } from './settings.js'

const PeerStatus = message('PeerStatus', {
  id: [1, string],
  address: [2, string],
  state: [3, word<'up' | 'leaving' | 'down'>()],
  load: [4, double],
  served: [5, double],
  zone: [6, string],
  copies: [7, uint32],
  /** Set if it opens no port. Its `address` then leads through one of its `relays`. */
  relayed: [8, bool, 'optional'],
  /** The peers that are up and relay for it. */
  relays: [9, string, 'repeated'],
})
export type PeerStatus = Infer<typeof PeerStatus>

const RangeStatus = message('RangeStatus', {
  id: [1, string],
  /** In hex. The last range has no `hi`. */
  lo: [2, string],
  hi: [3, string, 'optional'],
  /** Absent while the range has none. */
  primary: [4, string, 'optional'],
  replicas: [5, string, 'repeated'],
  keys: [6, double],
  bytes: [7, double],
  load: [8, double],
  state: [9, word<'ok' | 'under-replicated' | 'unavailable'>()],
  moving: [10, bool],
  /** Its other copies: those that are being filled, and those that serve a hot key. */
  learners: [11, string, 'repeated'],
})
export type RangeStatus = Infer<typeof RangeStatus>

/** A handoff as far as it has got, a pass of the `lead`, or a `copy` that was sent for balancing. */
export const RecentMove = message('RecentMove', {
  reason: [1, word<HandoffReason | 'lead' | 'copy'>()],
  /** The primaries of its source and its target. */
  from: [2, string],
  to: [3, string],
  /** In hex, where the keys that moved begin. */
  lo: [4, string],
  keys: [5, double],
  bytes: [6, double],
  /** Since its last piece left. */
  ageMs: [7, double],
})
export type RecentMove = Infer<typeof RecentMove>

/** The copies that joins, leaves, repair and balancing are making. */
const Copying = message('Copying', {
  /** Under way now. */
  copies: [1, uint32],
  /** An estimate, with the copies that have yet to begin. */
  bytesLeft: [2, double],
  bytesPerSecond: [3, double],
  /** Absent until bytes arrive at a steady pace. */
  secondsLeft: [4, double, 'optional'],
})
export type Copying = Infer<typeof Copying>

export const Status = message('Status', {
  cluster: [
    1,
    message('ClusterStatus', {
      id: [1, string],
      replicas: [2, uint32],
      policy: [3, word<PolicyName>()],
      /** False if some keys have no range with a primary, or have two. */
      available: [4, bool],
      /** How many more peers may fail with every range keeping a majority that is caught up. */
      tolerates: [5, uint32],
    }),
  ],
  peers: [2, PeerStatus, 'repeated'],
  ranges: [3, RangeStatus, 'repeated'],
  balance: [
    4,
    message('BalanceStatus', {
      nix: [1, double],
      mig: [2, double],
      keysMoved: [3, double],
      bytesMoved: [4, double],
      paused: [5, bool],
      notes: [6, string, 'repeated'],
      /** Newest first. A peer forgets its own when it stops. */
      recent: [15, RecentMove, 'repeated'],
    }),
  ],
  /** What an operator must mend, such as an address that cannot be reached. */
  warnings: [5, string, 'repeated'],
  /** Absent at rest. */
  copying: [6, Copying, 'optional'],
})
export type Status = Infer<typeof Status>
