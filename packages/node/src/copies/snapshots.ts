import {
  EVERYTHING,
  invariant,
  NO_SEAT,
  packPairs,
  pagesOf,
  type Pair,
  prefixed,
  randomId,
  RangeContents,
  RangewaveError,
  SNAPSHOT,
  type SnapshotChunk,
  unpackPairs,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import { contentsPrefix } from '../store/layout.js'
import type { Copies } from './copies.js'
import type { Copy } from './copy.js'

interface Incoming {
  stream: string
  space: string
  sequence: number
  heardMs: number
}

/** A chunk is synced before it is answered, on a disk that may be busy. */
const PATIENCE_IN_CALLS = 8

/** Streams a whole copy to a member that the log cannot catch up, and takes in such streams. */
export class Snapshots {
  private readonly incoming = new Map<string, Incoming>()
  private readonly timeoutMs: number

  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    server: Server,
  ) {
    this.timeoutMs = PATIENCE_IN_CALLS * core.tunables.callTimeoutMs
    server.handle(SNAPSHOT, (chunk) => this.receive(chunk))
    copies.on('snapshotNeeded', (copy, seat) => core.tasks.spawn(() => this.send(copy, seat)))
    core.tasks.repeat(this.timeoutMs, core.tasks.signal, () => {
      for (const [range, { heardMs }] of this.incoming) {
        if (core.ports.clock.now() - heardMs > 2 * this.timeoutMs) this.abandon(range)
      }
    })
  }

  /** The ranges whose copies are on their way here. */
  arriving(): Iterable<string> {
    return this.incoming.keys()
  }

  private async send(copy: Copy, seat: number): Promise<void> {
    const { rpc, ports, tunables } = this.core
    const { leader, log, term: leaderTerm } = copy.raft
    const peer = copy.peerAt(seat)
    const index = copy.state.applied
    const term = log.termAt(index)
    invariant(leader && peer !== undefined && term !== undefined, 'a leader sends a member what it has applied')
    const header = { range: copy.id, seat, stream: randomId(ports.random), sequence: 0 }
    let pairs: Pair[] = []
    let bytes = 0
    const sendChunk = async (end?: SnapshotChunk['end']): Promise<void> => {
      if (!copy.raft.leader?.progress.has(seat)) throw new RangewaveError('REFUSED', 'the snapshot is not needed')
      await rpc.call(peer, SNAPSHOT, { ...header, pairs: packPairs(pairs), end }, this.timeoutMs)
      header.sequence++
      pairs = []
      bytes = 0
    }
    let installed: number | undefined
    try {
      for await (const page of pagesOf(copy.range.table.scan(EVERYTHING, false))) {
        for (const pair of page) {
          pairs.push(pair)
          bytes += pair[0].length + pair[1].length
          if (bytes >= tunables.pieceBytesMax) await sendChunk()
        }
      }
      await sendChunk({ leaderTerm, index, term })
      installed = index
    } finally {
      leader.snapshotEnded(seat, installed)
      copy.wake()
    }
  }

  private async receive({ range, seat, stream, sequence, pairs, end }: SnapshotChunk): Promise<object> {
    const { store, spaces, ports } = this.core
    this.checkSeat(range, seat)
    if (sequence === 0) {
      this.abandon(range)
      this.incoming.set(range, { stream, space: spaces.allocate(), sequence, heardMs: 0 })
    }
    const incoming = this.incoming.get(range)
    if (incoming?.stream !== stream || incoming.sequence !== sequence) throw superseded()
    incoming.sequence++
    incoming.heardMs = ports.clock.now()
    const table = prefixed(store, contentsPrefix(incoming.space))
    for (const [key, value] of unpackPairs(pairs)) table.put(key, value)
    if (end) {
      const contents = await RangeContents.load(table)
      if (this.incoming.get(range) !== incoming) throw superseded()
      try {
        this.install(contents, incoming.space, seat, end)
      } finally {
        this.abandon(range)
      }
    }
    await store.synced()
    return {}
  }

  private install(contents: RangeContents, space: string, seat: number, end: Required<SnapshotChunk>['end']): void {
    const { id } = contents.state
    const { leaderTerm, index, term } = end
    this.checkSeat(id, seat)
    const held = this.copies.get(id)
    const ballot =
      held?.seat === seat ? held.raft.judgeSnapshot(leaderTerm, end) : { term: leaderTerm, votedFor: NO_SEAT }
    if (ballot === 'deposed') throw superseded()
    if (ballot === 'needless') return
    this.incoming.delete(id)
    this.core.ports.log.info({ range: id, index }, held ? 'replaced a copy by a snapshot' : 'took a copy')
    this.copies.install(contents, space, seat, ballot, { index, term })
  }

  private checkSeat(range: string, seat: number): void {
    const tombstone = this.copies.tombstone(range)
    const over = tombstone?.proof.ended === true || this.copies.isRetired(range)
    if (over || seat <= (tombstone?.seat ?? 0) || seat < (this.copies.get(range)?.seat ?? 0)) {
      throw new RangewaveError('REFUSED', `seat ${seat} of range ${range} is gone`)
    }
  }

  private abandon(range: string): void {
    const incoming = this.incoming.get(range)
    this.incoming.delete(range)
    if (incoming) this.core.spaces.discard(incoming.space)
  }
}

function superseded(): RangewaveError {
  return new RangewaveError('REFUSED', 'another snapshot or leader has taken over')
}
