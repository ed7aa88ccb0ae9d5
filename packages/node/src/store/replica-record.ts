import { type Infer, schema } from '@rangewave/protocol'

const { message, string, uint32, double } = schema

export const StoredHardState = message('HardState', { term: [1, double], votedFor: [2, uint32] })

/** What the store holds of one replica, beside the range's contents. */
export const ReplicaRecord = message('ReplicaRecord', {
  space: [1, string],
  replicaId: [2, uint32],
  hardState: [3, StoredHardState],
  /** The log holds the entries after this one. */
  base: [4, message('LogPosition', { index: [1, double], term: [2, double] })],
  /** This peer's generation when the replica was created. Later recoveries may fence it. */
  generation: [5, double, 'optional'],
  /** Set once it may never vote or serve again: the generation of the recovery that gave its range up, or `FENCED_HERE`. */
  fencedBy: [6, double, 'optional'],
})
export type ReplicaRecord = Infer<typeof ReplicaRecord>
