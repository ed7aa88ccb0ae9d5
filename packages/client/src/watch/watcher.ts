/**
 * A watch, from the client's side. Peers remember no watcher: each poll says what this one has.
 *
 * 1. begin: every range keeps the history of the watch's keys from then on, and gives its version.
 * 2. The initial rows are an ordinary scan, without the rows that have changed since. Those come as changes.
 * 3. catch up: the changes up to each range's present version are read, in key order. Then the watch is ready.
 * 4. follow: a long poll waits at each range.
 *
 * Invariant: a key's versions rise, also when it moves. So a version for each span says exactly which changes have been given,
 * wherever its keys live now. Ranges' versions drift apart, which makes a cursor long. Then all are lifted to the highest, and
 * catching up to that one version makes it short again.
 */
import {
  ignoreExpected,
  sleep,
  isEmpty,
  type Key,
  keyAfter,
  kindOfChange,
  type Pair,
  RangewaveError,
  rowVersion,
  type Span,
} from '@rangewave/protocol'
import { fetchPage } from '../query/scan.js'
import { isTransient } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { Cursors, type Resumption } from './cursor.js'
import { advanced, advancedTo, isSamePosition, type Position, positionOf, versionAt, within } from './position.js'
import { type Heads, type WatchPage, WatchRequests } from './requests.js'

/** An event whose key and value are not decoded yet. */
export type RawEvent =
  { kind: ReturnType<typeof kindOfChange>; pair: Pair; cursor: string } | { kind: 'ready'; cursor: string }

type Pages = AsyncGenerator<RawEvent[], void, undefined>

type Outcome = { asked: Span; page: WatchPage } | { error: unknown }

const POLLS_AHEAD_MAX = 16
/** Moves cut a watch's polls into ever more. They are laid out afresh once they have grown by this many, and doubled. */
const SPARE_POLLS_MAX = 8
const SHORTEN_PAUSE_IN_POLLS = 8

/** Watchers that share a page have mostly come equally far, and then share the work of taking it too. */
const takings = new WeakMap<WatchPage, { before: Position; after: Position; events: RawEvent[] }>()

export class Watcher {
  private readonly requests: WatchRequests
  /** These soon give up. Making the cursor short needs every range, and one that is down must not hold up the others. */
  private readonly briefRequests: WatchRequests
  private shortenFromMs = -Infinity
  private cluster = 0
  private position: Position = []

  constructor(
    private readonly session: Session,
    private readonly whole: Span,
    private readonly signal: AbortSignal,
    timeoutMs: number,
  ) {
    this.requests = new WatchRequests(session, whole, signal, timeoutMs)
    this.briefRequests = new WatchRequests(session, whole, signal, Math.min(timeoutMs, session.tunables.pollTimeoutMs))
  }

  /** It ends only by failing. */
  async *pages(resumption: Resumption | undefined, initial: boolean): Pages {
    let heads = await this.heads()
    this.cluster = heads.cluster
    void this.keepHistory().catch(ignoreExpected)
    if (resumption && resumption.cluster !== heads.cluster)
      throw new RangewaveError('HISTORY_GONE', 'the cursor comes from another cluster; watch again without it')
    this.position = resumption?.position ?? positionOf(heads.segments)
    const initialFrom = resumption ? resumption.initialFrom : initial ? this.whole.lo : undefined
    if (initialFrom !== undefined) {
      yield* this.initialRows(initialFrom)
      heads = await this.heads()
    }
    if (resumption || initial) yield* this.catchUp(heads)
    yield [{ kind: 'ready', cursor: new Cursors(this.cluster, this.position).after(0) }]
    for (;;) {
      yield* this.follow()
      if (this.mustShorten()) yield* this.shorten()
    }
  }

  private mustShorten(): boolean {
    return (
      this.position.length > 1 && this.session.ports.clock.now() >= this.shortenFromMs && this.isLong(this.position)
    )
  }

  private async *shorten(): Pages {
    const { ports, tunables } = this.session
    try {
      yield* this.catchUp(await this.heads(this.briefRequests), this.briefRequests)
    } catch (error) {
      if (!isTransient(error)) throw error
      this.shortenFromMs = ports.clock.now() + SHORTEN_PAUSE_IN_POLLS * tunables.pollTimeoutMs
    }
  }

  private async heads(requests = this.requests): Promise<Heads> {
    const heads = await requests.begin()
    if (!this.isLong(positionOf(heads.segments)) && !this.isLong(this.position)) return heads
    const { version, lo } = heads.segments.reduce((a, b) => (b.version > a.version ? b : a))
    return requests.begin({ version, key: lo })
  }

  private isLong(position: Position): boolean {
    return position.length > 1 && new Cursors(this.cluster, position).bytes > this.session.tunables.cursorBytesMax
  }

  /** Polls renew the history too, but a reader may spend long on one page, or on some of the ranges. */
  private async keepHistory(): Promise<void> {
    const { ports, tunables } = this.session
    for (;;) {
      await sleep(ports.clock, tunables.historyKeepMs / 4, this.signal)
      await this.requests.begin().catch(ignoreExpected)
    }
  }

  private async *initialRows(from: Key): Pages {
    const { session, requests, position } = this
    const cursors = new Cursors(this.cluster, position, 'initial')
    for (let span = { lo: from, hi: this.whole.hi }; !isEmpty(span);) {
      const scan = { span, reverse: false, limit: Infinity, keysOnly: false }
      const { rows, rest } = await requests.persist(() => fetchPage(session.router, scan, requests.newCall()))
      span = rest
      yield rows
        .filter(([key, row]) => rowVersion(row) <= versionAt(position, key))
        .map((pair) => ({ kind: 'put', pair, cursor: cursors.after(0, pair[0]) }))
    }
  }

  private async *catchUp({ segments: goals }: Heads, requests = this.requests): Pages {
    const firstPages: Promise<WatchPage>[] = []
    for (const [index, goal] of goals.entries()) {
      for (const next of goals.slice(index + firstPages.length, index + POLLS_AHEAD_MAX)) {
        const page = requests.poll(within(this.position, next), next.version)
        // A failure matters only to a reader who gets that far.
        page.catch(() => undefined)
        firstPages.push(page)
      }
      for (let first = firstPages.shift(), { lo } = goal; lo < goal.hi; first = undefined) {
        const page = await (first ?? requests.poll(within(this.position, { lo, hi: goal.hi }), goal.version))
        yield this.take(page)
        if (page.through >= goal.version) lo = page.span.hi
      }
    }
  }

  /** Ends once the cursor is long, or the polls are too many. Those under way are then dropped, and the position stays. */
  private async *follow(): Pages {
    const { requests } = this
    const outcomes: Outcome[] = []
    let wake: (() => void) | undefined
    let polls = 0
    const arrive = (outcome: Outcome): void => {
      outcomes.push(outcome)
      wake?.()
    }
    const launch = (span: Span): void => {
      for (const asked of requests.cutByRoutes(span)) {
        polls++
        requests.poll(within(this.position, asked)).then(
          (page) => arrive({ asked, page }),
          (error: unknown) => arrive({ error }),
        )
      }
    }
    launch(this.whole)
    for (const pollsMax = 2 * polls + SPARE_POLLS_MAX; polls <= pollsMax && !this.mustShorten();) {
      if (outcomes.length === 0) await new Promise<void>((resolve) => (wake = resolve))
      const outcome = outcomes.shift()
      if (!outcome || 'error' in outcome) throw outcome?.error
      const { asked, page } = outcome
      const events = this.take(page)
      polls--
      launch(page.span)
      launch({ lo: page.span.hi, hi: asked.hi })
      if (events.length > 0) yield events
    }
  }

  /** Moves the position past a page, and gives its events. */
  private take(page: WatchPage): RawEvent[] {
    const before = this.position
    let taking = takings.get(page)
    if (!taking || !isSamePosition(taking.before, before)) {
      const events = page.changes.length > 0 ? eventsIn(page, new Cursors(this.cluster, before, page.span)) : []
      takings.set(page, (taking = { before, after: positionAfter(page, before), events }))
    }
    this.position = taking.after
    return taking.events
  }
}

/** A page may end in the middle of a version. */
function positionAfter({ span, changes, through }: WatchPage, before: Position): Position {
  const last = changes.at(-1)
  if (!last || rowVersion(last[1]) <= through) return advanced(before, span, through)
  return advancedTo(before, span, rowVersion(last[1]), keyAfter(last[0]))
}

function eventsIn({ changes, through }: WatchPage, cursors: Cursors): RawEvent[] {
  return changes.map((change, index) => {
    const [version, next] = [rowVersion(change[1]), changes[index + 1]]
    const endsVersion = next ? rowVersion(next[1]) > version : through >= version
    return {
      kind: kindOfChange(change),
      pair: change,
      cursor: cursors.after(version, endsVersion ? undefined : change[0]),
    }
  })
}
