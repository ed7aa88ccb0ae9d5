import { RAFT, type RaftMessage } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Only appends carry rows. All else takes a second channel, so that heartbeats and votes never wait behind them. */
export function sendRaft({ rpc }: PeerContext, peer: string, range: string, message: RaftMessage): void {
  rpc.notify(peer, RAFT, message, { range, visited: [] }, message.type !== 'append')
}
