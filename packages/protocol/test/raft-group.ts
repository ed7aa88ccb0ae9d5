import { DEFAULT_TUNABLES, type Membership, Raft, RaftLog, type RaftMessage } from '@rangewave/protocol'

/** A Raft group with a network and disks that a test works by hand. */
export class Group {
  readonly nodes = new Map<number, Raft>()
  /** Replicas whose messages are dropped, both ways. */
  isolated = new Set<number>()
  /** Replicas whose disks hold back what waits for a sync. */
  readonly unsynced = new Map<number, RaftMessage[]>()
  /** Whether the members that a majority does not need hear at once. */
  toAll = true
  drop: (message: RaftMessage) => boolean = () => false
  private readonly first: Membership

  constructor(size: number) {
    const replicaIds = Array.from({ length: size }, (_, index) => index + 1)
    this.first = {
      members: replicaIds.map((replicaId) => ({ ...contact(replicaId), replicaId, voter: true })),
      nextReplicaId: size + 1,
    }
    for (const replicaId of replicaIds) this.add(replicaId)
  }

  add(replicaId: number) {
    const log = new RaftLog({ index: 1, term: 1 }, [], { index: 1, membership: this.first })
    this.nodes.set(
      replicaId,
      new Raft(replicaId, { term: 1, votedFor: 0 }, log, 1, DEFAULT_TUNABLES, () => replicaId / 10),
    )
  }

  at(replicaId: number) {
    return this.nodes.get(replicaId)!
  }

  /** Delivers messages until there are none. */
  settle(messages: RaftMessage[] = []) {
    do {
      for (const message of messages.splice(0)) {
        const cut = message.from !== message.to && (this.isolated.has(message.from) || this.isolated.has(message.to))
        if (!cut && !this.drop(message)) this.nodes.get(message.to)?.step(message)
      }
      for (const [replicaId, node] of this.nodes) {
        const { send, sendWhenSynced } = node.ready(this.toAll)
        messages.push(...send)
        ;(this.unsynced.get(replicaId) ?? messages).push(...sendWhenSynced)
      }
    } while (messages.length > 0)
  }

  sync(replicaId: number) {
    const held = this.unsynced.get(replicaId)
    this.unsynced.delete(replicaId)
    this.settle(held)
  }

  tick(times: number, replicaIds = [...this.nodes.keys()]) {
    for (let done = 0; done < times; done++) {
      for (const replicaId of replicaIds) this.at(replicaId).tick()
      this.settle()
    }
  }

  /** Holds an election that no live leader can veto. */
  elect(replicaId: number) {
    this.at(replicaId).step({ type: 'timeoutNow', from: replicaId, to: replicaId, term: this.at(replicaId).term })
    this.settle()
  }

  propose(replicaId: number, text: string) {
    const index = this.at(replicaId).leader!.propose([Buffer.from(text)])
    this.settle()
    return index
  }

  leaders() {
    return [...this.nodes.values()].filter((node) => node.leader).map((node) => node.replicaId)
  }

  commands(replicaId: number) {
    const { log } = this.at(replicaId)
    return log.read(log.base.index + 1, Infinity).flatMap(({ commands }) => commands.map(String))
  }
}

export function contact(replicaId: number) {
  return { peer: `p${replicaId}`, zone: '', address: '', incarnation: 0 }
}
