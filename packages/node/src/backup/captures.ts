import {
  CAPTURE,
  contains,
  type Cursor,
  isBoundary,
  KEEP_CAPTURES,
  type Liveness,
  livenessOf,
  mapExpiry,
  merged,
  minKey,
  packPairs,
  RangewaveError,
  READ_CAPTURE,
  rowValue,
  type Span,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { malformed, ttlAsOf } from '../serving/requests.js'

interface Capture extends Span {
  backup: string
  cursor: Cursor
  /** These two see the rows as of the capture. */
  isLive: Liveness
  ttlOf: (deadlineMs: number) => number
  usedMs: number
  /** The last page asked for, kept in case its reply is lost. */
  last?: { page: number; rows: Promise<Uint8Array> }
}

const BACKUPS_MAX = 64
const CAPTURES_MAX = 8192
const PAGE_ROWS_MAX = 4000

/** Keeps rows as they were under a backup's barrier, in a snapshot of the disk, until the backup has read them. */
export function serveCaptures(context: PeerContext, server: Server, dispatcher: Dispatcher): void {
  const { self, rpc, tasks, tunables, ports } = context
  const captures = new Set<Capture>()

  function find(backup: string, { lo, hi }: Span): Capture | undefined {
    return [...captures].find((each) => each.backup === backup && each.lo === lo && each.hi === hi)
  }

  function release(capture: Capture): void {
    const close = (): Promise<void> => capture.cursor.close()
    captures.delete(capture)
    tasks.spawn(() => capture.last?.rows.then(close, close) ?? close())
  }

  dispatcher.onRead(CAPTURE, (replica, { backup, end }, { key }) => {
    const { range } = replica
    if (!isBoundary(end) || end <= key) throw malformed('a capture runs up to a boundary')
    const locked = merged(range.commits.partsOf(backup).flatMap(({ rwSet }) => rwSet.spans))
    const barrier = locked.find((span) => contains(span, key))
    if (!barrier) throw new RangewaveError('REFUSED', 'the barrier has lifted')
    const span = { lo: key, hi: minKey(barrier.hi, end) }
    if (!find(backup, span)) {
      const backups = new Set([...captures].map((each) => each.backup)).add(backup)
      if (backups.size > BACKUPS_MAX || captures.size >= CAPTURES_MAX)
        throw new RangewaveError('OVERLOADED', 'the peer has too many backups under way')
      const view = { isLive: livenessOf(range), ttlOf: ttlAsOf(replica.nowMs()) }
      captures.add({ ...span, ...view, backup, cursor: range.rows.scan(span, false), usedMs: ports.clock.now() })
    }
    return { holder: self.peer, reached: span.hi, expiring: range.state.expiring }
  })

  server.handle(READ_CAPTURE, async (input) => {
    if (input.holder !== self.peer) return rpc.call(input.holder, READ_CAPTURE, input)
    const { backup, page } = input
    const capture = find(backup, input)
    if (!capture) throw new RangewaveError('REFUSED', `peer ${self.peer} has restarted, or waited too long`)
    capture.usedMs = ports.clock.now()
    if (page === (capture.last?.page ?? -1) + 1) capture.last = { page, rows: nextPage(capture, input.withTtl) }
    if (capture.last?.page !== page) throw malformed('a capture is read in order')
    return { rows: await capture.last.rows }
  })

  server.handle(KEEP_CAPTURES, (input) => {
    if (input.holder !== self.peer) return rpc.call(input.holder, KEEP_CAPTURES, input)
    for (const capture of captures) {
      if (capture.backup !== input.backup) continue
      if (input.keep) capture.usedMs = ports.clock.now()
      else release(capture)
    }
    return {}
  })

  tasks.repeat(tunables.captureIdleMs / 4, tasks.signal, () => {
    for (const capture of captures) {
      if (ports.clock.now() - capture.usedMs < tunables.captureIdleMs) continue
      ports.log.info({ backup: capture.backup }, 'dropped a capture whose reader has gone')
      release(capture)
    }
  })
}

async function nextPage({ cursor, last, isLive, ttlOf }: Capture, withTtl: boolean | undefined): Promise<Uint8Array> {
  await last?.rows
  for (;;) {
    const page = await cursor.next(PAGE_ROWS_MAX)
    const live = page.filter(([key, row]) => isLive(key, row))
    if (live.length === 0 && page.length > 0) continue
    return packPairs(live.map(([key, row]) => [key, withTtl ? mapExpiry(row, ttlOf) : rowValue(row)]))
  }
}
