import { RandomLookup } from '../balance/random-lookup.js'
import { PeerLoad } from '../balance/plan.js'
import { CostModel } from '../balance/cost-model.js'
import type { Side } from '../base/keys.js'
import { LightPeers } from '../balance/hints.js'
import { LoadPoint } from '../balance/load.js'
import { Contact, PeerInfo } from '../cluster/peer-info.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, double, Empty, type Infer, message, string, uint32, word } from '../wire/schema.js'
import { method } from './frame.js'

const WaveId = message('WaveId', { wave: [1, string] })

const LockRequest = message('LockRequest', { wave: [1, string], costModel: [2, CostModel], lightOnly: [3, bool] })
export type LockRequest = Infer<typeof LockRequest>

/** With no `peerLoad`, the peer has refused the lock. */
const LockReply = message('LockReply', { peerLoad: [1, PeerLoad, 'optional'] })

/** Locks the owner of the routing header's position, which is just past the edge of a locked range. */
export const LOCK = method('balance', 'lock', LockRequest, LockReply)

/** Locks the peer that it is sent to. */
export const PROBE = method('balance', 'probe', LockRequest, LockReply)

export const RENEW = method('balance', 'renew', WaveId, Empty)

export const UNLOCK = method('balance', 'unlock', WaveId, Empty)

export const SAMPLE_PEER = method('balance', 'draw', RandomLookup, Contact)

/** The cost that moved, and the two ranges as they now are. */
const Moved = message('Moved', { cost: [1, double], source: [2, Descriptor], target: [3, Descriptor] })
export type Moved = Infer<typeof Moved>

/** Requests to a locked peer. Each is answered when its handoff is over. This one is a NIX. */
export const SHED = method(
  'balance',
  'shed',
  message('Shed', {
    wave: [1, string],
    target: [2, Descriptor],
    side: [3, word<Side>()],
    keep: [4, double],
    keepMax: [5, double],
    /** The most that the target will take. */
    room: [6, double],
  }),
  Moved,
)

/** The first half of a MIG. The `source` in the reply is the helper's new range, which waits for its share. */
export const VACATE = method(
  'balance',
  'vacate',
  message('Vacate', { wave: [1, string], target: [2, Descriptor], side: [3, word<Side>()] }),
  Moved,
)

/** The second half of a MIG. */
export const SHARE = method(
  'balance',
  'share',
  message('Share', { wave: [1, string], target: [2, Descriptor], fraction: [3, double] }),
  Moved,
)

/** The methods below are `auto`'s. This one locks the peer that it is sent to, as a helper. */
export const ENLIST = method(
  'balance',
  'enlist',
  WaveId,
  message('Enlisted', {
    locked: [1, bool],
    info: [2, PeerInfo],
    threshold: [3, double, 'optional'],
    /** Others that may have room. */
    light: [4, LightPeers],
  }),
)

/** Brings a range's load along with its lead, so that the new primary is not taken for idle. */
export const TAKE_LOAD = method(
  'balance',
  'takeLoad',
  message('TakenLoad', { range: [1, string], points: [2, LoadPoint, 'repeated'] }),
  Empty,
)

/** An overloaded follower asks its primary, by range, to move its replica to a helper. Answered once it has moved. */
export const MOVE_FOLLOWER = method(
  'balance',
  'moveFollower',
  message('MoveFollower', { replicaId: [1, uint32], to: [2, PeerInfo] }),
  Empty,
)

/** A peer that is the home of no range asks another for one. Answered once it has the lead. */
export const GIVE_RANGE = method('balance', 'giveRange', PeerInfo, Empty)
