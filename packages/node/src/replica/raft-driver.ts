import { LEVEL_2, RAFT, RAFT_BATCH, RaftMessage } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { IdleHeartbeats } from './idle-heartbeats.js'
import type { LogBudget } from './log-budget.js'

interface Driven {
  handleReady(): void
  /** Does the work that it has deferred. */
  hurry(): void
}

export interface Outgoing {
  range: string
  message: RaftMessage
  inheritedAt?: number | undefined
}

/** What a turn has for one peer. Only appends carry rows, so all else takes a second channel and never waits behind them. */
interface Gathered {
  urgent: Outgoing[]
  appends: Outgoing[]
  appendBytes: number
}

interface Turn {
  byPeer: Map<string, Gathered>
  afterSync: (() => void)[]
}

/** Appends that have gathered to this size leave before the turn ends, which keeps every message within a frame. */
const GATHERED_BYTES_MAX = 64 * 1024

/**
 * Runs all of a peer's replicas in shared turns, so that a message and a sync serve every range that needs one at
 * about that time.
 */
export class RaftDriver {
  readonly idleHeartbeats: IdleHeartbeats
  private due = new Set<Driven>()
  private deferred: Driven[] = []
  private open: Turn | undefined

  constructor(
    private readonly context: PeerContext,
    readonly logBudget: LogBudget,
  ) {
    this.idleHeartbeats = new IdleHeartbeats(context)
  }

  schedule(replica: Driven): void {
    if (this.due.size === 0) this.context.ports.clock.soon(this.runDue)
    this.due.add(replica)
  }

  /** Hurries the replica within `deferredWorkMs`, together with all others that are waiting then. */
  defer(replica: Driven): void {
    if (this.deferred.push(replica) > 1) return
    const { ports, tunables } = this.context
    ports.clock.after(tunables.deferredWorkMs, () => this.deferred.splice(0).forEach((each) => each.hurry()))
  }

  turn(work: () => void): void {
    const { byPeer, afterSync } = (this.open = { byPeer: new Map(), afterSync: [] } as Turn)
    this.context.tasks.guard(work)
    this.open = undefined
    for (const [peer, { appends, urgent }] of byPeer) {
      this.notify(peer, appends, false)
      this.notify(peer, urgent, true)
    }
    this.idleHeartbeats.send()
    if (afterSync.length > 0)
      this.context.store.wal.whenSynced(() => this.turn(() => afterSync.forEach((run) => run())))
  }

  /** Calls back in a later turn, once the write-ahead log has synced all that it has now. */
  whenSynced(action: () => void): void {
    if (this.open) this.open.afterSync.push(action)
    else this.turn(() => this.whenSynced(action))
  }

  send(peer: string, outgoing: Outgoing): void {
    const { message } = outgoing
    const byPeer = this.context.cluster.level >= LEVEL_2 ? this.open?.byPeer : undefined
    if (!byPeer) return this.notify(peer, [outgoing], message.type !== 'append')
    let gathered = byPeer.get(peer)
    if (!gathered) byPeer.set(peer, (gathered = { urgent: [], appends: [], appendBytes: 0 }))
    if (message.type !== 'append') return void gathered.urgent.push(outgoing)
    gathered.appends.push(outgoing)
    for (const { commands } of message.entries) for (const { length } of commands) gathered.appendBytes += length
    if (gathered.appendBytes < GATHERED_BYTES_MAX) return
    this.notify(peer, gathered.appends.splice(0), false)
    gathered.appendBytes = 0
  }

  private readonly runDue = (): void => {
    const { due } = this
    this.due = new Set()
    this.turn(() => due.forEach((replica) => replica.handleReady()))
  }

  private notify(peer: string, all: readonly Outgoing[], urgent: boolean): void {
    const { rpc } = this.context
    const [first] = all
    if (!first) return
    if (all.length === 1 && first.inheritedAt === undefined) {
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
