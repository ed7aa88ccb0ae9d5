import {
  CAPTURE,
  contains,
  type Infer,
  isBoundary,
  KEEP_CAPTURES,
  KEEP_SNAPSHOT,
  type Key,
  type Liveness,
  livenessOf,
  merged,
  type Method,
  minKey,
  RangewaveError,
  Rows,
  scopeOf,
  type Span,
  type View,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { ReplicaView } from '../replica/primary.js'
import type { Server } from '../rpc/server.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { malformed, ttlAsOf } from '../serving/requests.js'
import { tableOf } from '../store/extent-table.js'

export interface Capture extends Span {
  backup: string
  view: View
  /** These three see the rows as of the capture. */
  rows: Rows
  isLive: Liveness
  ttlOf: (deadlineMs: number) => number
  usedMs: number
  /** A snapshot's lasts no longer, even if it is being read. */
  untilMs: number
  reads: Set<Promise<unknown>>
}

/** Snapshots are refused first, so that they cannot keep a backup out. */
const OPEN_MAX = { snapshots: 256, backups: 256 + 64 }
const CAPTURES_MAX = 8192

/** Keeps rows as they were under a barrier, in a view of the store, for as long as a backup or a snapshot reads them. */
export class Captures {
  private readonly byBackup = new Map<string, Capture[]>()
  private count = 0

  constructor(
    private readonly context: PeerContext,
    private readonly server: Server,
    dispatcher: Dispatcher,
  ) {
    const { tasks, tunables, ports } = context
    dispatcher.onRead(CAPTURE, (replica, input, { key }) => this.capture(replica, input, key))

    this.onHolder(KEEP_CAPTURES, (input) => this.keep(input))
    this.onHolder(KEEP_SNAPSHOT, (input) => this.keep(input))

    tasks.repeat(tunables.captureIdleMs / 4, tasks.signal, () => {
      const nowMs = ports.clock.now()
      for (const [backup, captures] of this.byBackup) {
        if (captures.some(({ usedMs, untilMs }) => nowMs - usedMs < tunables.captureIdleMs && nowMs < untilMs)) continue
        ports.log.info({ backup }, 'dropped a capture whose reader has gone')
        this.release(backup)
      }
    })
  }

  /** Serves a method that reads within one capture. */
  onRead<In extends Span & { holder: string; backup: string }, Out>(
    method: Method<In, Out>,
    read: (capture: Capture, input: In) => Promise<Out> | Out,
  ): void {
    const { self, ports } = this.context
    this.onHolder(method, async (input) => {
      const capture = this.byBackup.get(input.backup)?.find(({ lo, hi }) => lo <= input.lo && input.hi <= hi)
      if (!capture) throw new RangewaveError('REFUSED', `peer ${self.peer} has restarted, or waited too long`)
      capture.usedMs = ports.clock.now()
      const result = Promise.resolve(read(capture, input))
      capture.reads.add(result)
      return result.finally(() => capture.reads.delete(result))
    })
  }

  private onHolder<In extends { holder: string }, Out>(
    method: Method<In, Out>,
    serve: (input: In) => Promise<Out> | Out,
  ): void {
    const { self, rpc } = this.context
    this.server.handle(method, (input) =>
      input.holder === self.peer ? serve(input) : rpc.call(input.holder, method, input),
    )
  }

  private keep({ backup, keep, scope }: Infer<typeof KEEP_SNAPSHOT.input>): object {
    const captures = this.byBackup.get(backup) ?? []
    for (const capture of captures) scopeOf(scope?.prefixes)?.checkSpan(capture)
    for (const capture of captures) capture.usedMs = this.context.ports.clock.now()
    if (!keep) this.release(backup)
    return {}
  }

  private capture(
    replica: ReplicaView,
    { backup, end, lifeMs = Infinity }: Infer<typeof CAPTURE.input>,
    key: Key,
  ): Infer<typeof CAPTURE.output> {
    const { self, store, ports } = this.context
    const { range } = replica
    if (!isBoundary(end) || end <= key) throw malformed('a capture runs up to a boundary')
    const locked = merged(range.commits.partsOf(backup).flatMap(({ rwSet }) => rwSet.spans))
    const barrier = locked.find((span) => contains(span, key))
    if (!barrier) throw new RangewaveError('REFUSED', 'the barrier has lifted')
    const span = { lo: key, hi: minKey(barrier.hi, end) }
    const captures = this.byBackup.get(backup) ?? []
    if (!captures.some(({ lo, hi }) => lo === span.lo && hi === span.hi)) {
      if (
        (captures.length === 0 && this.byBackup.size >= OPEN_MAX[lifeMs < Infinity ? 'snapshots' : 'backups']) ||
        this.count >= CAPTURES_MAX
      )
        throw new RangewaveError('OVERLOADED', 'the peer has too many backups and snapshots open')
      const view = store.view()
      const rows = new Rows(tableOf(range).within(view), range.state)
      const usedMs = ports.clock.now()
      const times = { isLive: livenessOf(range), ttlOf: ttlAsOf(replica.nowMs()), usedMs, untilMs: usedMs + lifeMs }
      this.byBackup.set(backup, [...captures, { ...span, ...times, backup, view, rows, reads: new Set() }])
      this.count++
    }
    return { holder: self.peer, reached: span.hi, expiring: range.state.expiring }
  }

  private release(backup: string): void {
    for (const { view, reads } of this.byBackup.get(backup) ?? []) {
      this.count--
      this.context.tasks.spawn(() => Promise.allSettled(reads).then(() => view.close()))
    }
    this.byBackup.delete(backup)
  }
}
