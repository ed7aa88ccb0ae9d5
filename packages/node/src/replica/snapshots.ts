/**
 * Raft snapshots, for a member that the log cannot catch up.
 *
 * 1. The leader scans its replica at one applied index, and sends chunks in order, a few at a time (copy-window.ts)
 *    and paced (copy-pace.ts).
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
  Rate,
  sleep,
  randomId,
  RangeContents,
  RangewaveError,
  SNAPSHOT,
  type SnapshotChunk,
  sum,
  type Tunables,
  unpackPairs,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { loadStoreLoss, predatesLoss } from '../context/store-loss.js'
import type { Server } from '../rpc/server.js'
import { crcOf } from '../store/checksum.js'
import type { ExtentTable } from '../store/extent-table.js'
import { CopyPace } from './copy-pace.js'
import { CopyWindow, type SentChunk } from './copy-window.js'
import { deferSweeps } from './defer-sweeps.js'
import type { LocalReplicas } from './local-replicas.js'
import type { LogBudget } from './log-budget.js'
import type { Replica } from './replica.js'

interface Incoming {
  stream: string
  table: ExtentTable
  sequence: number
  bytes: number
  totalBytes: number
  heardMs: number
}

interface Outgoing {
  peer: string | undefined
  totalBytes: number
  /** Shared by the snapshots to that peer. */
  window: CopyWindow
}

/** A chunk may be synced before it is answered, on a disk that may be busy. */
const CHUNK_TIMEOUT_IN_CALLS = 8

const CHUNKS_IN_FLIGHT_MAX = 3

/** A peer always receives the first number of snapshots at once, and up to the second while they are small. */
const ARRIVING = { min: 2, max: 32 }

/** Many large snapshots at once would make LevelDB rewrite them again and again, until each timed out and started over. */
export function isCrowded(sizes: readonly number[], bytes: number, { arrivingBytesMax }: Tunables): boolean {
  return sizes.length >= ARRIVING.min && (sizes.length >= ARRIVING.max || sum(sizes) + bytes > arrivingBytesMax)
}

/** Sends and receives snapshots. */
export class Snapshots {
  /** The bytes that arrive. */
  readonly pace: Rate
  private readonly sendPace: CopyPace
  private readonly incoming = new Map<string, Incoming>()
  private readonly outgoing = new Set<Outgoing>()
  /** By peer. Each outlasts its snapshots for a while, so that the next need not find the link's width again. */
  private readonly windows = new Map<string | undefined, CopyWindow>()
  /** Those whose snapshots wait for a turn. */
  private readonly waiting = new Set<Replica>()
  private readonly timeoutMs: number

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly logBudget: LogBudget,
    server: Server,
  ) {
    this.pace = new Rate(context.ports.clock, context.tunables.loadWindowMs)
    this.sendPace = new CopyPace(context.ports.clock, context.tunables)
    this.timeoutMs = CHUNK_TIMEOUT_IN_CALLS * context.tunables.callTimeoutMs
    server.handle(SNAPSHOT, (chunk) => this.receive(chunk))
    replicas.startSnapshot = (replica, replicaId) => this.start(replica, replicaId)
    context.tasks.repeat(this.timeoutMs, context.tasks.signal, () => {
      for (const [range, { heardMs }] of this.incoming) {
        if (context.ports.clock.now() - heardMs > 2 * this.timeoutMs) this.abandon(range)
      }
      const used = new Set([...this.outgoing].map(({ peer }) => peer))
      for (const peer of this.windows.keys()) if (!used.has(peer)) this.windows.delete(peer)
    })
  }

  /** The ranges whose replicas are on their way here. */
  arriving(): string[] {
    return [...this.incoming.keys()]
  }

  get arrivedBytes(): number {
    return sum([...this.incoming.values()].map(({ bytes }) => bytes))
  }

  private start(replica: Replica, replicaId: number): boolean {
    const { ports, tasks, tunables } = this.context
    const peer = replica.peerAt(replicaId)
    const others = [...this.outgoing].filter((each) => each.peer === peer)
    const window = this.windows.get(peer) ?? new CopyWindow(ports.clock, tunables)
    this.windows.set(peer, window)
    const sending = { peer, totalBytes: replica.state.bytes, window }
    const sizes = others.map(({ totalBytes }) => totalBytes)
    if (isCrowded(sizes, sending.totalBytes, tunables)) {
      this.waiting.add(replica)
      return false
    }
    this.outgoing.add(sending)
    const passTurn = (): void => {
      for (const each of this.waiting) each.wake()
      this.waiting.clear()
    }
    // After a failure the others go on at their next heartbeat, so that refusals cannot spin.
    tasks.spawn(() =>
      this.send(replica, replicaId, sending)
        .finally(() => this.outgoing.delete(sending))
        .then(passTurn),
    )
    return true
  }

  /**
   * A copy of hot keys does not give way, since it is what will shorten the clients' queue. Nor does any while the log
   * grows, or it might have to start over.
   */
  private async awaitTurn(bytes: number, relievesLoad: boolean): Promise<void> {
    const { ports, tasks } = this.context
    const waitMs = this.sendPace.reserve(bytes, relievesLoad || this.logBudget.isTight)
    if (waitMs >= 1) await sleep(ports.clock, waitMs, tasks.signal)
  }

  private async deliver(peer: string, chunk: SnapshotChunk): Promise<void> {
    const { rpc, ports } = this.context
    const sentMs = ports.clock.now()
    await rpc.call(peer, SNAPSHOT, chunk, this.timeoutMs)
    // The last chunk waits for a sync, however idle its receiver is.
    if (!chunk.end) this.sendPace.answered(ports.clock.now() - sentMs - (rpc.roundTrips.msTo(peer) ?? 0))
  }

  private async send(replica: Replica, replicaId: number, { peer, totalBytes, window }: Outgoing): Promise<void> {
    const { ports } = this.context
    const { leader, log, term: leaderTerm } = replica.raft
    const index = replica.state.applied
    const term = log.termAt(index)
    invariant(leader && peer !== undefined && term !== undefined, 'a leader sends a member what it has applied')
    const stream = { id: randomId(ports.random), totalBytes }
    const header = { range: replica.id, replicaId, stream: stream.id, sequence: 0, totalBytes }
    const { purpose } = memberAt(replica.state.membership, replicaId) ?? {}
    const pairs: Pair[] = []
    let bytes = 0
    const inFlight: Promise<void>[] = []
    /** `end` goes with the last of the pairs. */
    const cutAndDeliver = (bytesMax: number, end: SnapshotChunk['end']): SentChunk => {
      // A first chunk from a stream that is no longer needed would end the one that has replaced it.
      if (replica.raft.leader !== leader || leader.progress.get(replicaId)?.mode !== 'snapshot')
        throw new RangewaveError('REFUSED', 'the snapshot is not needed')
      const head = headOf(pairs, bytesMax)
      bytes -= head.bytes
      const packed = packPairs(pairs.splice(0, head.count))
      const chunk = { ...header, pairs: packed, checksum: crcOf(packed), end: pairs.length === 0 ? end : undefined }
      header.sequence++
      return { bytes: packed.length, answered: this.deliver(peer, chunk) }
    }
    const sendChunk = async (end?: SnapshotChunk['end']): Promise<void> => {
      deferSweeps(this.context, totalBytes)
      await this.awaitTurn(headOf(pairs, window.chunkBytes).bytes, purpose === 'lead' || purpose === 'reads')
      const { answered } = await window.pass(stream, (bytesMax) => cutAndDeliver(bytesMax, end))
      inFlight.push(answered)
      while (inFlight.length >= CHUNKS_IN_FLIGHT_MAX) await inFlight.shift()
    }
    let installed: number | undefined
    try {
      for await (const page of pagesOf(replica.range.table.scan(EVERYTHING, false))) {
        pairs.push(...page)
        bytes += sum(page.map(sizeOf))
        while (bytes >= window.chunkBytes) await sendChunk()
      }
      do await sendChunk({ leaderTerm, index, term })
      while (pairs.length > 0)
      await Promise.all(inFlight)
      installed = index
    } finally {
      leader.snapshotEnded(replicaId, installed)
      replica.wake()
    }
  }

  private async receive(chunk: SnapshotChunk): Promise<object> {
    const { range, replicaId, stream, sequence, pairs, checksum, end, totalBytes = 0 } = chunk
    const { store, spaces, ports, tunables } = this.context
    if (checksum !== undefined && checksum !== crcOf(pairs)) {
      throw new RangewaveError('REFUSED', 'a chunk of the snapshot does not match its checksum')
    }
    this.checkReplicaId(range, replicaId)
    if (sequence === 0) {
      this.abandon(range)
      const active = [...this.incoming.values()].filter(({ heardMs }) => ports.clock.now() - heardMs < this.timeoutMs)
      if (
        !end &&
        isCrowded(
          active.slice(1).map((each) => each.totalBytes),
          totalBytes,
          tunables,
        )
      ) {
        throw new RangewaveError('OVERLOADED', 'this peer is receiving enough snapshots')
      }
      this.incoming.set(range, { stream, table: spaces.table(), sequence, bytes: 0, totalBytes, heardMs: 0 })
    }
    const incoming = this.incoming.get(range)
    if (incoming?.stream !== stream || incoming.sequence !== sequence) throw superseded()
    incoming.sequence++
    incoming.heardMs = ports.clock.now()
    incoming.bytes += pairs.length
    this.pace.add(pairs.length)
    deferSweeps(this.context, totalBytes)
    const { table } = incoming
    for (const [key, value] of unpackPairs(pairs)) table.put(key, value)
    if (end) {
      const contents = await RangeContents.load(table)
      if (this.incoming.get(range) !== incoming) throw superseded()
      try {
        this.install(contents, replicaId, end)
      } finally {
        this.abandon(range)
      }
    }
    if (end || store.unsyncedBytes > 2 * tunables.flushBytes) await store.synced()
    return {}
  }

  private install(contents: RangeContents, replicaId: number, end: Required<SnapshotChunk>['end']): void {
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
    this.replicas.install(contents, replicaId, hardState, { index, term })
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
    if (incoming) this.context.spaces.discard(incoming.table)
  }
}

/** The first pairs, through the one that reaches `bytesMax`. */
function headOf(pairs: readonly Pair[], bytesMax: number): { count: number; bytes: number } {
  let [count, bytes] = [0, 0]
  for (let pair; bytes < bytesMax && (pair = pairs[count]); count++) bytes += sizeOf(pair)
  return { count, bytes }
}

function sizeOf([key, value]: Pair): number {
  return key.length + value.length
}

function superseded(): RangewaveError {
  return new RangewaveError('REFUSED', 'another snapshot or leader has taken over')
}
