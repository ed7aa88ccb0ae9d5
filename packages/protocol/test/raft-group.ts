import { DEFAULT_TUNABLES, type Membership, Raft, RaftLog, type RaftMessage } from '@rangewave/protocol'

/** A Raft group with a network and disks that a test works by hand. */
export class Group {
  readonly nodes = new Map<number, Raft>()
  /** Seats whose messages are dropped, both ways. */
  isolated = new Set<number>()
  /** Seats whose disks hold back what waits for a sync. */
  readonly unsynced = new Map<number, RaftMessage[]>()
  /** Whether the members that a majority does not need hear at once. */
  toAll = true
  drop: (message: RaftMessage) => boolean = () => false
  private readonly first: Membership

  constructor(size: number) {
    const seats = Array.from({ length: size }, (_, index) => index + 1)
    this.first = { members: seats.map((seat) => ({ ...contact(seat), seat, voter: true })), nextSeat: size + 1 }
    for (const seat of seats) this.add(seat)
  }

  add(seat: number) {
    const log = new RaftLog({ index: 1, term: 1 }, [], { index: 1, membership: this.first })
    this.nodes.set(seat, new Raft(seat, { term: 1, votedFor: 0 }, log, 1, DEFAULT_TUNABLES, () => seat / 10))
  }

  at(seat: number) {
    return this.nodes.get(seat)!
  }

  /** Delivers messages until there are none. */
  settle(messages: RaftMessage[] = []) {
    do {
      for (const message of messages.splice(0)) {
        const cut = message.from !== message.to && (this.isolated.has(message.from) || this.isolated.has(message.to))
        if (!cut && !this.drop(message)) this.nodes.get(message.to)?.step(message)
      }
      for (const [seat, node] of this.nodes) {
        const { send, sendWhenSynced } = node.ready(this.toAll)
        messages.push(...send)
        ;(this.unsynced.get(seat) ?? messages).push(...sendWhenSynced)
      }
    } while (messages.length > 0)
  }

  sync(seat: number) {
    const held = this.unsynced.get(seat)
    this.unsynced.delete(seat)
    this.settle(held)
  }

  tick(times: number, seats = [...this.nodes.keys()]) {
    for (let done = 0; done < times; done++) {
      for (const seat of seats) this.at(seat).tick()
      this.settle()
    }
  }

  /** Holds an election that no live leader can veto. */
  elect(seat: number) {
    this.at(seat).step({ type: 'timeoutNow', from: seat, to: seat, term: this.at(seat).term })
    this.settle()
  }

  propose(seat: number, text: string) {
    const index = this.at(seat).leader!.propose([Buffer.from(text)])
    this.settle()
    return index
  }

  leaders() {
    return [...this.nodes.values()].filter((node) => node.leader).map((node) => node.seat)
  }

  commands(seat: number) {
    const { log } = this.at(seat)
    return log.read(log.base.index + 1, Infinity).flatMap(({ commands }) => commands.map(String))
  }
}

export function contact(seat: number) {
  return { peer: `p${seat}`, zone: '', address: '', incarnation: 0 }
}
