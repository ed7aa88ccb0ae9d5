import { type Infer, schema } from '@rangewave/protocol'

const { message, string, uint32, double } = schema

export const StoredHardState = message('HardState', { term: [1, double], votedFor: [2, uint32] })

/** A replica's rows from the end of the extent before it up to `hi`. See extent-table.ts. */
const Extent = message('StoredExtent', { hi: [1, string], space: [2, string] })
export type Extent = Infer<typeof Extent>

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
  /** Empty unless it has been through a split. */
  extents: [7, Extent, 'repeated'],
})
export type ReplicaRecord = Infer<typeof ReplicaRecord>
