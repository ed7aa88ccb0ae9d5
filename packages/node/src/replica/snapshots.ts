/**
 * Raft snapshots, for a member that the log cannot catch up.
 *
 * 1. The leader scans its replica at one applied index, and sends chunks one at a time.
 * 2. The receiver writes them to a fresh space, beside any replica that it has.
 * 3. With the last chunk, one write makes that space the replica.
 *
 * Invariant: a replica is always whole, and never goes back in its log, its term or its replica id.
 */
import {
  describe,
  EVERYTHING,
  invariant,
  memberAt,
  NO_REPLICA_ID,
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
import type { PeerContext } from '../context/context.js'
import { loadStoreLoss, predatesLoss } from '../context/store-loss.js'
import type { Server } from '../rpc/server.js'
import { crcOf } from '../store/checksum.js'
import { contentsPrefix } from '../store/layout.js'
import type { LocalReplicas } from './local-replicas.js'
import type { Replica } from './replica.js'

interface Incoming {
  stream: string
  space: string
  sequence: number
  heardMs: number
}

/** A chunk may be synced before it is answered, on a disk that may be busy. */
const CHUNK_TIMEOUT_IN_CALLS = 8

/** Sends and receives snapshots. */
export class Snapshots {
  private readonly incoming = new Map<string, Incoming>()
  private readonly timeoutMs: number

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    server: Server,
  ) {
    this.timeoutMs = CHUNK_TIMEOUT_IN_CALLS * context.tunables.callTimeoutMs
    server.handle(SNAPSHOT, (chunk) => this.receive(chunk))
    replicas.on('snapshotNeeded', (replica, replicaId) => context.tasks.spawn(() => this.send(replica, replicaId)))
    context.tasks.repeat(this.timeoutMs, context.tasks.signal, () => {
      for (const [range, { heardMs }] of this.incoming) {
        if (context.ports.clock.now() - heardMs > 2 * this.timeoutMs) this.abandon(range)
      }
    })
  }

  /** The ranges whose replicas are on their way here. */
  arriving(): Iterable<string> {
    return this.incoming.keys()
  }

  private async send(replica: Replica, replicaId: number): Promise<void> {
    const { rpc, ports, tunables } = this.context
    const { leader, log, term: leaderTerm } = replica.raft
    const peer = replica.peerAt(replicaId)
    const index = replica.state.applied
    const term = log.termAt(index)
    invariant(leader && peer !== undefined && term !== undefined, 'a leader sends a member what it has applied')
    const header = { range: replica.id, replicaId, stream: randomId(ports.random), sequence: 0 }
    let pairs: Pair[] = []
    let bytes = 0
    const sendChunk = async (end?: SnapshotChunk['end']): Promise<void> => {
      if (!replica.raft.leader?.progress.has(replicaId))
        throw new RangewaveError('REFUSED', 'the snapshot is not needed')
      const packed = packPairs(pairs)
      await rpc.call(peer, SNAPSHOT, { ...header, pairs: packed, checksum: crcOf(packed), end }, this.timeoutMs)
      header.sequence++
      pairs = []
      bytes = 0
    }
    let installed: number | undefined
    try {
      for await (const page of pagesOf(replica.range.table.scan(EVERYTHING, false))) {
        for (const pair of page) {
          pairs.push(pair)
          bytes += pair[0].length + pair[1].length
          if (bytes >= tunables.pieceBytesMax) await sendChunk()
        }
      }
      await sendChunk({ leaderTerm, index, term })
      installed = index
    } finally {
      leader.snapshotEnded(replicaId, installed)
      replica.wake()
    }
  }

  private async receive({ range, replicaId, stream, sequence, pairs, checksum, end }: SnapshotChunk): Promise<object> {
    const { store, spaces, ports, tunables } = this.context
    if (checksum !== undefined && checksum !== crcOf(pairs)) {
      throw new RangewaveError('REFUSED', 'a chunk of the snapshot does not match its checksum')
    }
    this.checkReplicaId(range, replicaId)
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
        this.install(contents, incoming.space, replicaId, end)
      } finally {
        this.abandon(range)
      }
    }
    if (end || store.unsyncedBytes > 2 * tunables.flushBytes) await store.synced()
    return {}
  }

  private install(
    contents: RangeContents,
    space: string,
    replicaId: number,
    end: Required<SnapshotChunk>['end'],
  ): void {
    const { id } = contents.state
    const { leaderTerm, index, term } = end
    this.checkReplicaId(id, replicaId)
    const held = this.replicas.get(id)
    const member = memberAt(contents.state.membership, replicaId)
    if (member && predatesLoss(member, loadStoreLoss(this.context.store))) {
      this.replicas.bury(replicaId, describe(contents.state))
      throw new RangewaveError('REFUSED', `replica ${replicaId} of range ${id} was lost with a damaged store`)
    }
    const hardState =
      held?.replicaId === replicaId
        ? held.raft.checkSnapshot(leaderTerm, end)
        : { term: leaderTerm, votedFor: NO_REPLICA_ID }
    if (hardState === 'deposed') throw superseded()
    if (hardState === 'needless') return
    this.incoming.delete(id)
    this.context.ports.log.info(
      { range: id, index },
      held ? 'replaced a replica by a snapshot' : 'created a replica from a snapshot',
    )
    this.replicas.install(contents, space, replicaId, hardState, { index, term })
  }

  private checkReplicaId(range: string, replicaId: number): void {
    const tombstone = this.replicas.tombstone(range)
    // Its rows have yet to be set aside.
    if (this.replicas.get(range)?.fenced) throw new RangewaveError('REFUSED', `range ${range} is fenced here`)
    const over = tombstone?.proof.ended === true || this.replicas.isLost(range)
    if (over || replicaId <= (tombstone?.replicaId ?? 0) || replicaId < (this.replicas.get(range)?.replicaId ?? 0)) {
      throw new RangewaveError('REFUSED', `replica ${replicaId} of range ${range} is gone`)
    }
  }

  private abandon(range: string): void {
    const incoming = this.incoming.get(range)
    this.incoming.delete(range)
    if (incoming) this.context.spaces.discard(incoming.space)
  }
}

function superseded(): RangewaveError {
  return new RangewaveError('REFUSED', 'another snapshot or leader has taken over')
}
