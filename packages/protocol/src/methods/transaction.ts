import { PackedReadWriteSet, SpanMessage } from '../transaction/read-write-set.js'
import { Commit, CommitId, Decide, Prepare, Resolve } from '../transaction/messages.js'
import { bool, double, Empty, type Infer, message, string, word } from '../wire/schema.js'
import { WRITE } from './data.js'
import { method } from './frame.js'

/** Addressed to the read-write set's lowest key. */
export const COMMIT = method('data', 'commit', Commit, WRITE.output, 'write')

/** Addressed to the part's `lo`. On success, the commit is prepared up to `reached`. */
export const PREPARE = method(
  'data',
  'prepare',
  Prepare,
  message('Prepared', { result: [1, double], stampMs: [2, double, 'optional'], reached: [3, string, 'optional'] }),
  'write',
)

/** These four are addressed to the anchor. */
export const DECIDE = method('data', 'decide', Decide, WRITE.output, 'write')

export const ABORT = method(
  'data',
  'abort',
  message('GiveUp', { id: [1, string], parts: [2, SpanMessage, 'repeated'] }),
  Empty,
  'write',
)

/** The client is still at work on its commit. */
export const KEEP_ALIVE = method('data', 'keepAlive', CommitId, Empty, 'write')

export const OUTCOME = method(
  'handoff',
  'outcome',
  CommitId,
  message('Outcome', { outcome: [1, word<'pending' | 'committed' | 'aborted'>()] }),
)

/** From the routing header's key up to `reached`, no part of the commit is left. */
export const RESOLVE = method('handoff', 'resolve', Resolve, message('Resolved', { reached: [1, string] }))

/** A position in one primary's record of recent deletions. */
const DeletionMark = message('DeletionMark', { range: [1, string], term: [2, double], deletions: [3, double] })
export type DeletionMark = Infer<typeof DeletionMark>

/**
 * Checks a read-write set that writes nothing, from the routing header's key up to `reached`, at one moment and without
 * logging. With `since`, its absent keys and spans must also have stayed as they are since then.
 */
export const VALIDATE = method(
  'data',
  'validate',
  message('Validate', { rwSet: [1, PackedReadWriteSet], since: [2, DeletionMark, 'optional'] }),
  message('Validated', { valid: [1, bool], reached: [2, string], mark: [3, DeletionMark] }),
  'read',
)
