/** What one replica has on disk. */
export interface StoredReplica {
  range: string
  /** The index of the last log entry that it applied. */
  applied: number
  /** Its open handoff, with the pieces that it has released as the source or adopted as the target. */
  source?: { handoff: string; pieces: number }
  target?: { handoff: string; pieces: number }
  outboxRows: number
  /** The anchor key of each part that is prepared here. */
  preparedAnchors: string[]
  decisions: { anchor: string; committed: boolean }[]
  /** The types of the commands in its log after `applied`. */
  unappliedCommands: string[]
}

export function readReplicas(root: string, folder: string): Promise<StoredReplica[]>

export function readWireVersion(root: string): Promise<number>
