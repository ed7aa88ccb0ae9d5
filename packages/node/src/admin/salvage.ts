import { Commits, packPairs, type RangeContents, RangewaveError, SALVAGE, withOutbox } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import { readRows, replayLog, Scratch } from '../replica/replay.js'
import type { Replica } from '../replica/replica.js'
import type { Server } from '../rpc/server.js'

/** Lets `recover` read a surviving replica, with the tail of its log applied. */
export function serveSalvage(context: PeerContext, replicas: LocalReplicas, server: Server): void {
  const replays = new WeakMap<Replica, { position: string; contents: Promise<RangeContents[]> }>()

  function replayed(replica: Replica): Promise<RangeContents[]> {
    // A healthy neighbour is asked only for its outbox, which is committed.
    if (replica.primary) return Promise.resolve([replica.range])
    const { log } = replica.raft
    const position = `${replica.state.applied} ${log.lastTerm} ${log.lastIndex}`
    let replay = replays.get(replica)
    if (replay?.position !== position) replays.set(replica, (replay = { position, contents: replayLog(replica) }))
    return replay.contents
  }

  server.handle(SALVAGE, async (span, { routing }) => {
    const replica = replicas.get(routing?.range ?? '')
    const parts = replica ? await replayed(replica) : []
    const contents = parts[span.part ?? 0]
    if (!contents) throw new RangewaveError('UNAVAILABLE', 'the surviving replica is gone')
    const { state } = contents
    const extent = withOutbox(state, state.outgoing)
    const outbox = contents.readOutbox()
    const { rows, reached } = await readRows(contents, span, context.tunables.pieceBytesMax)
    const covered = { lo: span.lo, hi: reached }
    const commits = new Commits(new Scratch(contents.table))
    commits.take(contents.commits.within(covered))
    if (outbox) commits.take(outbox.commits)
    const stampMs = Math.max(state.horizonMs, ...contents.retries.all().map((record) => record.stampMs))
    return {
      ...extent,
      parts: parts.length,
      epoch: state.epoch,
      stampMs,
      rows: packPairs(rows),
      commits: commits.within(covered),
      reached,
      catalog: state.catalog,
    }
  })
}
