import {
  Commits,
  compareKeys,
  contains,
  type Cursor,
  intersect,
  isEmpty,
  keyAfter,
  packPairs,
  type Pair,
  RangeContents,
  RangewaveError,
  readSome,
  SALVAGE,
  type Span,
  type Table,
  unpackPairs,
  withOutbox,
} from '@rangewave/protocol'
import { applyEntry } from '../replica/applier.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { PeerContext } from '../peer/context.js'
import type { Server } from '../rpc/server.js'
import { overlaidCursor } from '../store/overlaid-cursor.js'

/** Changes that stay in memory, over a table that is left as it is. */
class Scratch implements Table {
  private readonly changes = new Map<string, Uint8Array | undefined>()

  constructor(private readonly base: Table) {}

  get(key: string): Uint8Array | undefined {
    return this.changes.has(key) ? this.changes.get(key) : this.base.get(key)
  }

  put(key: string, value: Uint8Array): void {
    this.changes.set(key, value)
  }

  delete(key: string): void {
    this.changes.set(key, undefined)
  }

  scan(span: Span, reverse: boolean): Cursor {
    return overlaidCursor(this.base.scan(span, reverse), [this.changes], span, reverse)
  }
}

/**
 * Lets `recover` read a replica as if its whole log had committed: the tail may hold acknowledged writes.
 * The replica itself is not changed, so that a recovery that is broken off can be run again.
 */
export function serveSalvage(context: PeerContext, replicas: LocalReplicas, server: Server): void {
  const replays = new WeakMap<Replica, { position: string; contents: Promise<RangeContents> }>()

  function replayed(replica: Replica): Promise<RangeContents> {
    // A healthy neighbour is asked only for its outbox, which is committed.
    if (replica.primary) return Promise.resolve(replica.range)
    const { log } = replica.raft
    const position = `${replica.state.applied} ${log.lastTerm} ${log.lastIndex}`
    let replay = replays.get(replica)
    if (replay?.position !== position) replays.set(replica, (replay = { position, contents: replayLog(replica) }))
    return replay.contents
  }

  server.handle(SALVAGE, async (span, { routing }) => {
    const replica = replicas.get(routing?.range ?? '')
    if (!replica) throw new RangewaveError('UNAVAILABLE', 'the surviving replica is gone')
    const contents = await replayed(replica)
    const { state } = contents
    const extent = withOutbox(state, state.outgoing)
    const outbox = contents.readOutbox()
    const { pieceBytesMax } = context.tunables
    const own = intersect(state, {
      lo: span.lo,
      hi: contents.commits.boundaryWithin(span, 'left', pieceBytesMax) ?? span.hi,
    })
    const read = isEmpty(own) ? undefined : await readSome(contents.rows.scan(own, false), Infinity, pieceBytesMax)
    const last = read?.exhausted === false ? read.pairs.at(-1)?.[0] : undefined
    const reached = last !== undefined ? keyAfter(last) : read ? own.hi : span.hi
    const covered = { lo: span.lo, hi: reached }
    const released = unpackPairs(outbox?.rows ?? Buffer.alloc(0)).filter(([key]) => contains(covered, key))
    const rows: Pair[] = [...(read?.pairs ?? []), ...released].sort(([a], [b]) => compareKeys(a, b))
    const commits = new Commits(new Scratch(contents.table))
    commits.take(contents.commits.within(covered))
    if (outbox) commits.take(outbox.commits)
    const stampMs = Math.max(state.horizonMs, ...contents.retries.all().map((record) => record.stampMs))
    return { ...extent, epoch: state.epoch, stampMs, rows: packPairs(rows), commits: commits.within(covered), reached }
  })
}

async function replayLog({ range, raft: { log }, state }: Replica): Promise<RangeContents> {
  const entries = state.applied < log.lastIndex ? log.read(state.applied + 1, Infinity) : []
  const contents = await RangeContents.load(new Scratch(range.table))
  for (const entry of entries) {
    const applied = applyEntry(contents, entry)
    if (applied instanceof Promise) (await applied)()
  }
  return contents
}
