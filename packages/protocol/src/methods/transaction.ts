import { PackedReadWriteSet, SpanMessage } from '../transaction/read-write-set.js'
import { commitFields, CommitId, Decide, prepareFields, Resolve } from '../transaction/messages.js'
import { bool, double, Empty, type Infer, message, string, word } from '../wire/schema.js'
import { WRITE } from './data.js'
import { method } from './frame.js'

/** Set by a transaction that can run again: the id under which it takes turns. It may be answered `OUT_OF_TURN`. */
const turnField = { turn: [14, string, 'optional'] } as const

/** The rows that a commit writes in a span have this version. */
const WrittenSpan = message('WrittenSpan', { lo: [1, string], hi: [2, string], version: [3, double] })
export type WrittenSpan = Infer<typeof WrittenSpan>

const CommitReply = message('CommitReply', {
  result: [1, double],
  stampMs: [2, double, 'optional'],
  /** For a part that was prepared: the boundary up to which the commit now is. */
  reached: [3, string, 'optional'],
  /** For a transaction that was refused: the key on which it should take a turn before it runs again. */
  contended: [4, string, 'optional'],
  /** These two are from cluster level 2: a key whose condition failed, and the versions that a prepared part has reserved. */
  unmet: [5, string, 'optional'],
  reserved: [6, message('ReservedVersions', { spans: [1, WrittenSpan, 'repeated'] }), 'optional'],
})
export type CommitReply = Infer<typeof CommitReply>

/** Addressed to the read-write set's lowest key. `REFUSED` means that it is too large for one entry. */
export const COMMIT = method(
  'data',
  'commit',
  message('CommitRequest', { ...commitFields, ...turnField }),
  CommitReply,
  'write',
)

/** Addressed to the part's `lo`. */
export const PREPARE = method(
  'data',
  'prepare',
  message('PrepareRequest', {
    ...prepareFields,
    ...turnField,
    /** The size of the whole commit, so that a range can make room for it, or refuse it, at its first part. */
    whole: [15, message('BatchSize', { keys: [1, double], bytes: [2, double] }), 'optional'],
    /** From cluster level 2: it is sent beside other parts, and so must hardly wait for locks, or commits could deadlock. */
    parallel: [16, bool, 'optional'],
  }),
  CommitReply,
  'write',
)

/** Waits a while for the turn on the routing header's key, or renews it. Asking again keeps the place in the queue. */
export const TAKE_TURN = method(
  'data',
  'takeTurn',
  message('TakeTurn', { id: [1, string], /** How long ago the transaction began. */ ageMs: [2, double] }),
  message('Turn', { granted: [1, bool] }),
  'write',
)

/** Gives up the turn on the routing header's key, or the place in its queue. */
export const END_TURN = method('data', 'endTurn', CommitId, Empty, 'write')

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

/** A position in one primary's record of recent deletions, and its range's clock then. */
const DeletionMark = message('DeletionMark', {
  range: [1, string],
  term: [2, double],
  deletions: [3, double],
  clockMs: [4, double, 'optional'],
})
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
