import { Card } from '../cluster/card.js'
import { RaftMessage } from '../raft/messages.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, bytes, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'
import { method } from './frame.js'

/** The heading names the range. */
export const RAFT = method('raft', 'raft', RaftMessage, Empty)

/** Proof that a copy's seat was removed, or that its range has ended. */
export const DISMISS = method('raft', 'dismiss', Descriptor, Empty)

/** Asks a peer to back a range up, if it holds no more than `copiesMax` copies. */
export const OFFER_SEAT = method(
  'raft',
  'offerSeat',
  message('SeatOffer', { range: [1, string], copiesMax: [2, double] }),
  message('SeatAnswer', { accepted: [1, bool], card: [2, Card] }),
)

const SnapshotChunk = message('SnapshotChunk', {
  range: [1, string],
  seat: [2, uint32],
  /** Tells this stream from any other. */
  stream: [3, string],
  sequence: [4, uint32],
  pairs: [5, bytes],
  /** On the last chunk: the leader's term, and the log position that the snapshot stands for. */
  end: [6, message('SnapshotEnd', { leaderTerm: [1, double], index: [2, double], term: [3, double] }), 'optional'],
})
export type SnapshotChunk = Infer<typeof SnapshotChunk>

export const SNAPSHOT = method('raft', 'snapshot', SnapshotChunk, Empty)
