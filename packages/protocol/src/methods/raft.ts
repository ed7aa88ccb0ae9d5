import { PeerInfo } from '../cluster/peer-info.js'
import { IdleMember, RaftMessage } from '../raft/messages.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, bytes, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'
import { method } from './frame.js'

/** The routing header names the range. */
export const RAFT = method('raft', 'raft', RaftMessage, Empty)

const AddressedRaftMessage = message('AddressedRaftMessage', {
  range: [1, string],
  message: [2, bytes],
  /** Set if the receiver's replica comes of a split, and may not exist yet: its peer's incarnation as a member. */
  inheritedAt: [3, double, 'optional'],
})

/** From cluster level 2: the messages that one peer has for another in one tick, whatever their ranges. */
export const RAFT_BATCH = method(
  'raft',
  'raftBatch',
  message('RaftBatch', { messages: [1, AddressedRaftMessage, 'repeated'] }),
  Empty,
)

/** From cluster level 2: in place of the heartbeats of idle ranges. `denied` has the positions of the claims that do not hold. */
export const IDLE_HEARTBEATS = method(
  'raft',
  'idleHeartbeats',
  message('IdleHeartbeats', { members: [1, IdleMember, 'repeated'] }),
  message('IdleHeartbeatsReply', { denied: [1, uint32, 'repeated'] }),
)

/** A follower asks its primary, by range, for the position that a read which has arrived must wait for. */
export const READ_INDEX = method(
  'raft',
  'readIndex',
  message('ReadIndexQuery', { replicaId: [1, uint32] }),
  message('ReadIndex', { index: [1, double], term: [2, double] }),
)

/** A descriptor which proves that the receiver's replica was removed, or that its range has ended. */
export const REPLICA_REMOVED = method('raft', 'dismiss', Descriptor, Empty)

/** The answer to a Raft message for a range that the recovery of this generation has given up. */
export const RANGE_FENCED = method(
  'raft',
  'fenced',
  message('Fenced', { range: [1, string], generation: [2, double] }),
  Empty,
)

/**
 * Asks a peer to take a replica of a range, if it holds no more than `replicaCountMax` replicas, and stores no more than
 * `storedMax`. A `busy` peer is receiving enough for now.
 */
export const OFFER_REPLICA = method(
  'raft',
  'offerSeat',
  message('ReplicaOffer', {
    range: [1, string],
    replicaCountMax: [2, double],
    bytes: [3, double, 'optional'],
    storedMax: [4, double, 'optional'],
  }),
  message('ReplicaOfferReply', { accepted: [1, bool], info: [2, PeerInfo], busy: [3, bool, 'optional'] }),
)

/** Asks a peer to give up its replica of a range, if it stores at least `storedMin`. */
export const RELEASE_REPLICA = method(
  'raft',
  'releaseReplica',
  message('ReplicaRelease', { range: [1, string], storedMin: [2, double] }),
  message('ReplicaReleaseReply', { accepted: [1, bool], info: [2, PeerInfo] }),
)

const SnapshotChunk = message('SnapshotChunk', {
  range: [1, string],
  replicaId: [2, uint32],
  /** Tells this stream from any other. */
  stream: [3, string],
  sequence: [4, uint32],
  pairs: [5, bytes],
  /** On the last chunk: the leader's term, and the log position that the snapshot stands for. */
  end: [6, message('SnapshotEnd', { leaderTerm: [1, double], index: [2, double], term: [3, double] }), 'optional'],
  /** The CRC-32 of `pairs`. The first release sends none. */
  checksum: [7, uint32, 'optional'],
  /** The size of the whole range, which it does not send either. */
  totalBytes: [8, double, 'optional'],
})
export type SnapshotChunk = Infer<typeof SnapshotChunk>

export const SNAPSHOT = method('raft', 'snapshot', SnapshotChunk, Empty)
