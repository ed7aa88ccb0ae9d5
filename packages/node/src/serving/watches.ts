/**
 * A primary's part in a watch. It keeps nothing for a watcher between polls: the history is range state (protocol's
 * watch/history.ts), and each poll says what its reader has.
 *
 * Invariant: a reply never goes past a version that a prepared commit has reserved among its keys. So no change can later appear
 * behind a reader.
 */
import { hash } from 'node:crypto'
import {
  BEGIN_WATCH,
  contains,
  FULL,
  hashText,
  type Infer,
  intersect,
  isAscending,
  isEmpty,
  minKey,
  overlaps,
  packPairs,
  POLL_WATCH,
  RANGE_VERSION,
  type RangeContents,
  RangewaveError,
  type Segment,
  type Span,
  WATCH_SEGMENTS_MAX,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'
import type { Dispatcher } from './dispatcher.js'
import { awaitPreparedWrites, type Destination, patienceMs } from './lock-queue.js'
import { checkUpgraded, malformed } from './requests.js'

/** A watch is logged for this much longer than history must last, so that few polls have to renew it. */
const RENEWAL_SHARE = 0.2

export function serveWatches(context: PeerContext, dispatcher: Dispatcher): void {
  const { ports, router, settings, tunables } = context

  /** Has the range keep the history of `span`. It logs nothing if that is so already. */
  function keepHistory(primary: Primary, id: string, span: Span, liftTo = 0): Promise<void> | undefined {
    const { found, gaps } = primary.replica.range.history.watches.find(id, span)
    const dueMs = primary.clock.nowMs() + tunables.historyKeepMs
    if (gaps.length === 0 && liftTo <= primary.state.version && found.every(({ untilMs }) => untilMs > dueMs))
      return undefined
    const keepMs = (1 + RENEWAL_SHARE) * tunables.historyKeepMs
    const command = { type: 'watch', id, ...span, keepMs, bytesMax: tunables.historyBytesMax, liftTo } as const
    return primary.submit(command).then((result) => {
      if (result === FULL) throw new RangewaveError('OVERLOADED', 'the range has too many different watches')
    })
  }

  dispatcher.onRead(RANGE_VERSION, ({ range }) => ({ version: range.state.version }))

  dispatcher.onChange(BEGIN_WATCH, async (primary, { whole, end, lift }, to) => {
    const id = checkedId(whole, [{ lo: to.key, hi: end }], to)
    checkUpgraded(context)
    const { state, replica } = primary
    if (lift && !(lift.version <= state.version)) {
      const witness = await router.toKey(RANGE_VERSION, { key: lift.key }, {}, router.within(patienceMs(context, to)))
      if (!Number.isInteger(lift.version) || lift.version > witness.version) throw historyGone()
    }
    await primary.readIndex()
    if (!contains(state, to.key)) return undefined
    await keepHistory(primary, id, { lo: to.key, hi: minKey(end, state.hi) }, lift?.version)
    const span = { lo: to.key, hi: minKey(end, state.hi) }
    const version = lift?.version ?? state.version
    const isKept = contains(state, to.key) && replica.range.history.watches.find(id, span).gaps.length === 0
    if (!isKept || version > state.version || !(await awaitPreparedWrites(context, replica, span, to))) return undefined
    return contains(state, to.key)
      ? { reached: minKey(span.hi, state.hi), version, cluster: hashText(settings.cluster) }
      : undefined
  })

  dispatcher.onChange(POLL_WATCH, async (primary, poll, to) => {
    const asked = poll.segments.map(({ hi, version }, index) => ({
      lo: poll.segments[index - 1]?.hi ?? to.key,
      hi,
      version,
    }))
    const id = checkedId(poll.whole, asked, to)
    if (!asked.every(({ version }) => Number.isInteger(version))) throw malformed('a poll has whole versions')
    checkUpgraded(context)
    const { state, replica, signal } = primary
    const { range } = replica
    const { recent } = range.history
    const deadlineMs = ports.clock.now() + patienceMs(context, to)
    for (let isConfirmed = false; contains(state, to.key);) {
      const span = { lo: to.key, hi: minKey(asked.at(-1)?.hi ?? to.key, state.hi) }
      const segments = asked.map((each) => ({ ...each, ...intersect(each, span) })).filter((each) => !isEmpty(each))
      const keeping = keepHistory(primary, id, span)
      const { epoch } = state
      if (keeping) await keeping
      if (state.epoch !== epoch) continue
      if (!hasHistory(range, id, segments)) {
        // A primary that was deposed may only be behind.
        if (isConfirmed) throw historyGone()
        await primary.readIndex()
        isConfirmed = true
        continue
      }
      const settled = settledVersion(range, span)
      const page = readPage(range, segments, Math.min(settled, poll.goal ?? Infinity))
      const isWhole = span.hi === asked.at(-1)?.hi
      const hasNews =
        page.changes.length > 0 || page.through < settled || page.through >= (poll.goal ?? Infinity) || !isWhole
      const waitMs = deadlineMs - ports.clock.now()
      if (hasNews || waitMs < 1) return page
      const isHeldBack = settled < state.version
      let [{ count }, quietThrough] = [recent, settled]
      await replica.changed.wait(waitMs, signal, () => {
        if (!recent.untouchedSince([span], count) || state.epoch !== epoch) return true
        count = recent.count
        quietThrough = Math.min(settledVersion(range, span), poll.goal ?? Infinity)
        return isHeldBack && quietThrough !== settled
      })
      // The reader keeps up while it waits, or busy keys that share its watch could raise the floor past it.
      if (!isHeldBack) for (const segment of asked) segment.version = Math.max(segment.version, quietThrough)
    }
    return undefined
  })

  function readPage({ history }: RangeContents, segments: Segment[], limit: number): Infer<typeof POLL_WATCH.output> {
    const { changes, through } = history.read(segments, limit, tunables.pageBytesMax)
    return { changes: packPairs(changes), reached: segments.at(-1)?.hi ?? '', through }
  }
}

/** The version up to which every change in `span` has been applied. */
function settledVersion({ state, commits }: RangeContents, span: Span): number {
  const prepared = commits.hasLocks ? commits.blockers({ written: [], read: [span] }) : []
  return prepared.reduce((settled, { version = Infinity }) => Math.min(settled, version - 1), state.version)
}

/** A version that the range has not reached comes from keys that were lost, or from some other cluster. */
function hasHistory({ state, history }: RangeContents, id: string, segments: readonly Segment[]): boolean {
  return segments.every((segment) => {
    const { found, gaps } = history.watches.find(id, segment)
    return gaps.length === 0 && segment.version <= state.version && found.every(({ floor }) => floor <= segment.version)
  })
}

/** Gives the id that all watchers of `whole` share. */
function checkedId(whole: Span, spans: readonly Span[], to: Destination): string {
  const isInside =
    spans.length > 0 && spans.length <= WATCH_SEGMENTS_MAX && spans.every((span) => overlaps(span, whole))
  const fits = isInside && to.key >= whole.lo && (spans.at(-1)?.hi ?? '') <= whole.hi
  if (to.below || !fits || !isAscending([whole]) || !isAscending(spans))
    throw malformed('a watch runs up between its bounds')
  return hash('sha256', `${whole.lo.length} ${whole.lo}${whole.hi}`, 'base64url').slice(0, 16)
}

function historyGone(): RangewaveError {
  return new RangewaveError(
    'HISTORY_GONE',
    'the changes since the cursor are no longer kept; watch again without it, and with the initial rows',
  )
}
