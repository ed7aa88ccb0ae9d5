import { PeerInfo } from '../cluster/peer-info.js'
import { RaftMessage } from '../raft/messages.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, bytes, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'
import { method } from './frame.js'

/** The routing header names the range. */
export const RAFT = method('raft', 'raft', RaftMessage, Empty)

/** A descriptor which proves that the receiver's replica was removed, or that its range has ended. */
export const REPLICA_REMOVED = method('raft', 'dismiss', Descriptor, Empty)

/** The answer to a Raft message for a range that the recovery of this generation has given up. */
export const RANGE_FENCED = method(
  'raft',
  'fenced',
  message('Fenced', { range: [1, string], generation: [2, double] }),
  Empty,
)

/** Asks a peer to take a replica of a range, if it holds no more than `replicaCountMax` replicas. */
export const OFFER_REPLICA = method(
  'raft',
  'offerSeat',
  message('ReplicaOffer', { range: [1, string], replicaCountMax: [2, double] }),
  message('ReplicaOfferReply', { accepted: [1, bool], info: [2, PeerInfo] }),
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
})
export type SnapshotChunk = Infer<typeof SnapshotChunk>

export const SNAPSHOT = method('raft', 'snapshot', SnapshotChunk, Empty)
