import { bool, bytes, double, type Infer, message, uint32, union, word } from '../wire/schema.js'
import { Membership } from './membership.js'

export const LogEntry = message('LogEntry', {
  term: [1, double],
  commands: [2, bytes, 'repeated'],
  /** Takes effect in Raft as soon as it is in the log. */
  membership: [3, Membership, 'optional'],
})
export type LogEntry = Infer<typeof LogEntry>

/** Whether a copy would like to be handed the lead. */
export type Appetite = 'wants' | 'accepts' | 'declines'

const header = { from: [1, uint32], to: [2, uint32], term: [3, double] } as const
const ballot = { ...header, lastLogIndex: [4, double], lastLogTerm: [5, double] } as const
const Verdict = message('Verdict', { ...header, granted: [4, bool] })
const Bare = message('Bare', header)

export const RaftMessage = union('RaftMessage', {
  /** Its term is the one that the sender would campaign in, and a grant echoes it. */
  preVote: [1, message('PreVote', ballot)],
  preVoteReply: [2, Verdict],
  /** `invited` is set when the leader asked for this election. */
  vote: [3, message('Vote', { ...ballot, invited: [6, bool] })],
  voteReply: [4, Verdict],
  append: [
    5,
    message('Append', {
      ...header,
      prevLogIndex: [4, double],
      prevLogTerm: [5, double],
      entries: [6, LogEntry, 'repeated'],
      leaderCommit: [7, double],
    }),
  ],
  /** On success the logs match up to `index`. Otherwise `index` is the refused `prevLogIndex`, and `hint` may match. */
  appendReply: [6, message('AppendReply', { ...header, success: [4, bool], index: [5, double], hint: [6, double] })],
  /** Every copy holds the log up to `floor`. `round` numbers the read barriers. */
  heartbeat: [
    7,
    message('Heartbeat', { ...header, leaderCommit: [4, double], floor: [5, double], round: [6, double] }),
  ],
  heartbeatReply: [8, message('HeartbeatReply', { ...header, round: [4, double], appetite: [5, word<Appetite>()] })],
  timeoutNow: [9, Bare],
  /** Sent for a seat whose copy the peer does not hold. */
  missing: [10, Bare],
  /** From a learner that hears no leader. Raft ignores it, but the host answers if the seat was removed. */
  probe: [11, Bare],
})
export type RaftMessage = Infer<typeof RaftMessage>
export type MessageOf<T extends RaftMessage['type']> = Extract<RaftMessage, { type: T }>

type Without<M, K extends PropertyKey> = M extends unknown ? Omit<M, K> : never

/** A message before its sender and term are filled in. */
export type Draft = Without<RaftMessage, 'from' | 'term'>
