import { LEVEL_2, RAFT, RAFT_BATCH, RaftMessage } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

import { LogBudget } from './log-budget.js'

interface Driven {
  handleReady(): void
}

export interface Outgoing {
  range: string
  message: RaftMessage
  inheritedAt?: number | undefined
}

/** Runs all of a peer's replicas in shared turns, so that what they have for another peer leaves as one message. */
export class RaftDriver {
  readonly logBudget: LogBudget
  private due = new Set<Driven>()
  /** By peer, during a turn. */
  private gathered: Map<string, Outgoing[]> | undefined

  constructor(private readonly context: PeerContext) {
    this.logBudget = new LogBudget(context.tunables)
  }

  schedule(replica: Driven): void {
    if (this.due.size === 0) this.context.ports.clock.soon(this.runDue)
    this.due.add(replica)
  }

  turn(work: () => void): void {
    const gathered = (this.gathered = new Map<string, Outgoing[]>())
    this.context.tasks.guard(work)
    this.gathered = undefined
    for (const [peer, messages] of gathered) this.notify(peer, messages, true)
  }

  /** Only appends carry rows. All else takes a second channel, so that heartbeats and votes never wait behind them. */
  send(peer: string, outgoing: Outgoing): void {
    const urgent = outgoing.message.type !== 'append'
    const gathered = urgent && this.context.cluster.level >= LEVEL_2 ? this.gathered : undefined
    if (!gathered) return this.notify(peer, [outgoing], urgent)
    if (!gathered.get(peer)?.push(outgoing)) gathered.set(peer, [outgoing])
  }

  private readonly runDue = (): void => {
    const { due } = this
    this.due = new Set()
    this.turn(() => due.forEach((replica) => replica.handleReady()))
  }

  private notify(peer: string, all: readonly Outgoing[], urgent: boolean): void {
    const { rpc } = this.context
    const [first] = all
    if (first && all.length === 1 && first.inheritedAt === undefined) {
      return rpc.notify(peer, RAFT, first.message, { range: first.range, visited: [] }, urgent)
    }
    const messages = all.map(({ range, message, inheritedAt }) => ({
      range,
      message: RaftMessage.encode(message),
      inheritedAt,
    }))
    rpc.notify(peer, RAFT_BATCH, { messages }, undefined, urgent)
  }
}
