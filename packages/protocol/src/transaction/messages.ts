import { ticket } from '../range/retry-records.js'
import { bool, double, type Infer, message, string } from '../wire/schema.js'
import { PackedReadWriteSet, SpanMessage } from './read-write-set.js'

/** Added to a command by a primary that has added its index entries: its bounds and epoch at that time. */
export const Indexed = message('Indexed', { epoch: [1, double], lo: [2, string], hi: [3, string] })
export type Indexed = Infer<typeof Indexed>

export const indexedField = { indexed: [20, Indexed, 'optional'] } as const

/** A read-write set that lies in one range, checked and applied in one log entry. */
export const commitFields = { ...ticket, rwSet: [5, PackedReadWriteSet] } as const
export const Commit = message('Commit', { ...commitFields, ...indexedField })
export type Commit = Infer<typeof Commit>

/** The share of a cross-range commit from `lo` to `hi`. Its decision record is kept by the owner of `anchor`. */
export const Part = message('Part', {
  id: [1, string],
  anchor: [2, string],
  lo: [3, string],
  hi: [4, string],
  rwSet: [5, PackedReadWriteSet],
  /** From cluster level 2: the version that its rows will have. The range reserves it as it prepares the part. */
  version: [6, double, 'optional'],
})
export type Part = Infer<typeof Part>

/** The ticket keeps a late duplicate from preparing a part again after its commit has ended. */
export const prepareFields = {
  ...ticket,
  part: [5, Part],
  /** For a backup: the spans are locked whatever rows they hold. */
  barrier: [6, bool],
} as const
export const Prepare = message('Prepare', { ...prepareFields, ...indexedField })
export type Prepare = Infer<typeof Prepare>

/**
 * Made with the first part, before any other is sent. To abort is to delete it while it is pending, and once
 * committed it stays until every part is resolved. So a part that has no record can only be dropped.
 */
export const Decision = message('Decision', {
  id: [1, string],
  anchor: [2, string],
  committed: [3, bool],
  /** Where its parts were prepared. Known once it is committed. */
  parts: [4, SpanMessage, 'repeated'],
})
export type Decision = Infer<typeof Decision>

/** The ticket tells a client that asks again what it was first told, even after the record has gone. */
export const Decide = message('Decide', {
  ...ticket,
  id: [5, string],
  anchor: [6, string],
  parts: [7, SpanMessage, 'repeated'],
})
export type Decide = Infer<typeof Decide>

export const CommitId = message('CommitId', { id: [1, string] })

export const Resolve = message('Resolve', { id: [1, string], committed: [2, bool] })
export type Resolve = Infer<typeof Resolve>

/** The prepared parts and decision records within a span, which move with its rows. */
export const OpenCommits = message('OpenCommits', {
  parts: [1, Part, 'repeated'],
  decisions: [2, Decision, 'repeated'],
})
export type OpenCommits = Infer<typeof OpenCommits>
