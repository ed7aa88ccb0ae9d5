import { PeerInfo, Contact } from '../cluster/peer-info.js'
import { PartialConfig, Settings } from '../cluster/settings.js'
import { RecentMove, Status } from '../cluster/status.js'
import { Catalog } from '../indexes/catalog.js'
import { Link } from '../overlay/links.js'
import { Membership } from '../raft/membership.js'
import { Descriptor } from '../range/descriptor.js'
import { OutgoingHandoff, Moves, IncomingHandoff } from '../range/state.js'
import { OpenCommits } from '../transaction/messages.js'
import { bool, bytes, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'
import { method } from './frame.js'

const ReplicaReport = message('ReplicaReport', {
  range: [1, Descriptor],
  replicaId: [2, uint32],
  leading: [3, bool],
  keys: [4, double],
  bytes: [5, double],
  load: [6, double],
  moves: [7, Moves],
  outgoing: [8, OutgoingHandoff, 'optional'],
  incoming: [9, IncomingHandoff, 'optional'],
  lastLogIndex: [10, double],
  lastLogTerm: [11, double],
  /** Level 0, or for a check, every level. */
  links: [12, Link, 'repeated'],
  version: [13, double],
  /** The newest in its log, which is the one that Raft goes by. */
  membership: [14, Membership],
  /** `recover` has given its range up. */
  fenced: [15, bool],
  /** From a primary: the members that are not answering, or have not caught up. */
  unhealthy: [16, uint32, 'repeated'],
})
export type ReplicaReport = Infer<typeof ReplicaReport>

const PeerReport = message('PeerReport', {
  info: [1, PeerInfo],
  served: [2, double],
  replicas: [3, ReplicaReport, 'repeated'],
  /** Other peers that it knows to be up. */
  contacts: [4, Contact, 'repeated'],
  /** What its balancer wants an operator to know. */
  notes: [5, string, 'repeated'],
  warnings: [6, string, 'repeated'],
  /** Of the snapshots that it is receiving: the bytes so far, and their pace. */
  arrivedBytes: [7, double, 'optional'],
  arrivingPerSecond: [8, double, 'optional'],
  recent: [15, RecentMove, 'repeated'],
})
export type PeerReport = Infer<typeof PeerReport>

/** One peer's own view. With `forCheck` it also starts a repair of its links. */
export const REPORT = method('admin', 'report', message('ReportQuery', { forCheck: [1, bool] }), PeerReport)

/** `startedAs` is the incarnation that a process began with. */
const IdentityClaim = message('IdentityClaim', {
  peer: [1, string],
  address: [2, string],
  incarnation: [3, double],
  startedAs: [4, double],
  uptimeMs: [5, double],
})
export type IdentityClaim = Infer<typeof IdentityClaim>

/** Two processes with one peer id tell each other when they started. The later one ends. */
export const CLAIM_IDENTITY = method('admin', 'claimIdentity', IdentityClaim, IdentityClaim)

export const STATUS = method('data', 'status', Empty, Status, 'read')

const ChecksumId = message('ChecksumId', { id: [1, string] })

/** Has a range log the position at which its replicas compute their checksums. */
export const COMPUTE_CHECKSUM = method('admin', 'markSum', ChecksumId, Descriptor)

const ReplicaChecksum = message('ReplicaChecksum', { digest: [1, string], faults: [2, string, 'repeated'] })
export type ReplicaChecksum = Infer<typeof ReplicaChecksum>

/** The checksum of this peer's replica of the range that the routing header names. */
export const COLLECT_CHECKSUM = method('admin', 'readSum', ChecksumId, ReplicaChecksum)

const CheckResult = message('CheckResult', {
  ok: [1, bool],
  faults: [2, string, 'repeated'],
  peers: [3, uint32],
  ranges: [4, uint32],
  keys: [5, double],
})
export type CheckResult = Infer<typeof CheckResult>

export const CHECK = method('admin', 'check', Empty, CheckResult)

/** Answered once the peer holds nothing. */
export const LEAVE = method('admin', 'leave', Empty, message('Left', { peer: [1, string] }))

export const PAUSE = method('admin', 'pause', message('Pause', { paused: [1, bool] }), Empty)

/** Answered once the peer has compared its settings with the other peers'. */
export const GET_CONFIG = method('admin', 'getConfig', Empty, Settings)

/** Answered once most peers have stored the change. `notes` say what an operator should expect of it. */
export const SET_CONFIG = method(
  'admin',
  'setConfig',
  PartialConfig,
  message('ConfigOutcome', { settings: [1, Settings], notes: [2, string, 'repeated'] }),
)

/** A stretch of keys whose ranges have lost their majority. Bounds are as in `status`. */
const Loss = message('Loss', {
  lo: [1, string],
  hi: [2, string, 'optional'],
  ranges: [3, string, 'repeated'],
  lostPeers: [4, string, 'repeated'],
  /**
   * The peers whose replicas it would be rebuilt from, and the keys that those hold. With none, it comes back empty.
   */
  survivors: [5, string, 'repeated'],
  keys: [6, double],
  /** The stretches of which no replica is left. */
  noReplica: [7, message('HexSpan', { lo: [1, string], hi: [2, string, 'optional'] }), 'repeated'],
  /** Set if the one range is not lost, but shares keys with this newer one, and is to give way. */
  overlappedBy: [8, string, 'optional'],
})
export type Loss = Infer<typeof Loss>

const Losses = message('Losses', { losses: [1, Loss, 'repeated'] })

/** Says what `RECOVER` would do, and changes nothing. */
export const PLAN_RECOVERY = method('admin', 'planRecovery', Empty, Losses)

/** Carries out a plan, unless the cluster has changed since it was made. */
export const RECOVER = method('admin', 'recover', Losses, Empty)

/** Reads what a surviving replica would hold if its whole log had committed: its bounds, and its rows in a span. */
export const SALVAGE = method(
  'admin',
  'salvage',
  message('Salvage', { lo: [1, string], hi: [2, string], part: [3, uint32, 'optional'] }),
  message('Salvaged', {
    /** Its bounds, with its outbox. */
    lo: [1, string],
    hi: [2, string],
    epoch: [3, double],
    /** No write that it knows of has a later stamp. */
    stampMs: [7, double],
    /** What the span holds below `reached`. */
    rows: [4, bytes],
    commits: [5, OpenCommits],
    reached: [6, string],
    /** How many ranges the splits in its log make of it. Each is read by its number, as `part`. */
    parts: [8, uint32, 'optional'],
    catalog: [9, Catalog, 'optional'],
  }),
)
