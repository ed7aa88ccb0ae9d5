import { bool, bytes, double, type Infer, message, string, uint32, union, word } from '../wire/schema.js'
import { Membership } from './membership.js'

export const LogEntry = message('LogEntry', {
  term: [1, double],
  commands: [2, bytes, 'repeated'],
  /** Takes effect in Raft as soon as it is in the log. */
  membership: [3, Membership, 'optional'],
})
export type LogEntry = Infer<typeof LogEntry>

/** Whether a replica wants a leadership transfer to itself. The words are part of the wire format. */
export type LeaderPreference = 'wants' | 'accepts' | 'avoids' | 'declines'

const header = { from: [1, uint32], to: [2, uint32], term: [3, double] } as const
const voteRequest = { ...header, lastLogIndex: [4, double], lastLogTerm: [5, double] } as const
const VoteReply = message('VoteReply', { ...header, granted: [4, bool] })
const HeaderOnly = message('HeaderOnly', header)

export const RaftMessage = union('RaftMessage', {
  /** Its term is the one that the sender would campaign in. A reply that grants it has the same term. */
  preVote: [1, message('PreVote', voteRequest)],
  preVoteReply: [2, VoteReply],
  /** `leaderTransfer` is set when the leader asked for this election with `timeoutNow`. */
  vote: [3, message('Vote', { ...voteRequest, leaderTransfer: [6, bool] })],
  voteReply: [4, VoteReply],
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
  /** Every member holds the log up to `minMatchIndex`. `round` numbers the heartbeats that confirm read indexes. */
  heartbeat: [
    7,
    message('Heartbeat', { ...header, leaderCommit: [4, double], minMatchIndex: [5, double], round: [6, double] }),
  ],
  heartbeatReply: [
    8,
    message('HeartbeatReply', { ...header, round: [4, double], leaderPreference: [5, word<LeaderPreference>()] }),
  ],
  timeoutNow: [9, HeaderOnly],
  /** The answer to an append or heartbeat for a replica that the peer does not hold. With `unborn`, it never has. */
  missing: [10, message('Missing', { ...header, unborn: [4, bool, 'optional'] })],
  /** From a learner that hears no leader. Raft ignores it, but the host answers if the learner was removed. */
  probe: [11, HeaderOnly],
})
export type RaftMessage = Infer<typeof RaftMessage>
export type MessageOf<T extends RaftMessage['type']> = Extract<RaftMessage, { type: T }>

/** What an idle leader believes of a member: it follows in `term`, and knows that all have committed the log up to `index`. */
export const IdleMember = message('IdleMember', {
  range: [1, string],
  replicaId: [2, uint32],
  term: [3, double],
  index: [4, double],
  leaderPreference: [5, word<LeaderPreference>()],
})
export type IdleMember = Infer<typeof IdleMember>

type Without<M, K extends PropertyKey> = M extends unknown ? Omit<M, K> : never

/** A message before its sender and term are filled in. */
export type OutgoingMessage = Without<RaftMessage, 'from' | 'term'>
