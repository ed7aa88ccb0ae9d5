import {
  abortable,
  BEGIN_WATCH,
  type Change,
  compareKeys,
  isEmpty,
  type Key,
  POLL_WATCH,
  type Segment,
  sleep,
  type Span,
  unpackPairs,
  WATCH_SEGMENTS_MAX,
} from '@rangewave/protocol'
import { tile } from '../query/tiling.js'
import { type Call, isTransient } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { type Position, spanOfPosition } from './position.js'

/** The changes that one poll gave. With them, a reader has all in `span` up to the version `through`. */
export interface WatchPage {
  span: Span
  changes: Change[]
  through: number
}

/** A version for each range of a watch, in key order. Every write that was acknowledged before has at most its range's. */
export interface Heads {
  cluster: number
  segments: Segment[]
}

const RANGES_AT_ONCE_MAX = 32

/** The polls under way in each session. Watchers that have come equally far share one, however many they are. */
const pollsOf = new WeakMap<Session, Map<string, Promise<WatchPage>>>()

/** One watch's requests. Each is tried until it succeeds, or has failed for `timeoutMs`. */
export class WatchRequests {
  private readonly polls: Map<string, Promise<WatchPage>>
  private readonly callMs: number
  private readonly name: string

  constructor(
    private readonly session: Session,
    private readonly whole: Span,
    private readonly signal: AbortSignal,
    private readonly timeoutMs: number,
  ) {
    this.polls = pollsOf.get(session) ?? new Map<string, Promise<WatchPage>>()
    pollsOf.set(session, this.polls)
    this.callMs = Math.min(timeoutMs, 3 * session.tunables.pollTimeoutMs)
    this.name = JSON.stringify([whole.lo, whole.hi, this.callMs])
  }

  readonly newCall = (): Call => this.session.router.within(this.callMs, this.signal)

  /** Has every range keep the watch's history. With `lift`, they all give its version. */
  async begin(lift?: { version: number; key: Key }): Promise<Heads> {
    const { session, whole, newCall } = this
    return this.persist(async () => {
      const heads: Heads = { cluster: 0, segments: [] }
      await tile(session, whole, RANGES_AT_ONCE_MAX, newCall, async ({ lo, hi }) => {
        const { reached, version, cluster } = await session.router.toKey(
          BEGIN_WATCH,
          { key: lo },
          { whole, end: hi, lift },
          newCall(),
        )
        heads.cluster = cluster
        heads.segments.push({ lo, hi: reached, version })
        return { lo, hi: reached }
      })
      heads.segments.sort((a, b) => compareKeys(a.lo, b.lo))
      return heads
    })
  }

  /** One page from the start of `position`. The caller must not change it, since it may be shared. */
  poll(position: Position, goal?: number): Promise<WatchPage> {
    const name = `${this.name} ${goal} ${nameOf(position)}`
    return this.persist(() => {
      let page = this.polls.get(name)
      if (!page) {
        page = this.send(position, goal).finally(() => this.polls.delete(name))
        this.polls.set(name, page)
      }
      return abortable(page, this.signal)
    })
  }

  /** Cuts a span where its ranges were last heard to end. */
  cutByRoutes({ lo, hi }: Span): Span[] {
    if (lo >= hi) return []
    if (hi <= (this.session.routes.cache.find({ key: lo })?.hi ?? lo)) return [{ lo, hi }]
    const ends = this.session.routes.cache.within({ lo, hi }, Infinity).flatMap((route) => [route.lo, route.hi])
    const cuts = [lo, ...ends.filter((end) => end > lo && end < hi), hi]
    return cuts.map((cut, index) => ({ lo: cut, hi: cuts[index + 1] ?? cut })).filter((span) => !isEmpty(span))
  }

  async persist<T>(work: () => Promise<T>): Promise<T> {
    const { ports, tunables } = this.session
    const deadlineMs = ports.clock.now() + this.timeoutMs
    for (;;) {
      try {
        return await work()
      } catch (error) {
        if (!isTransient(error) || ports.clock.now() + tunables.holdMs >= deadlineMs) throw error
        await sleep(ports.clock, tunables.tickMs, this.signal)
      }
    }
  }

  private async send(position: Position, goal: number | undefined): Promise<WatchPage> {
    const { router, tunables } = this.session
    const key = spanOfPosition(position).lo
    const poll = { whole: this.whole, segments: position.slice(0, WATCH_SEGMENTS_MAX), goal }
    const call = { ...router.within(this.callMs), attemptMs: tunables.pollTimeoutMs }
    const { changes, reached, through } = await router.toKey(POLL_WATCH, { key }, poll, call)
    return { span: { lo: key, hi: reached }, changes: unpackPairs(changes), through }
  }
}

function nameOf(position: Position): string {
  let name = ''
  for (const { lo, hi, version } of position) name += `${version} ${lo.length} ${hi.length} ${lo}${hi}`
  return name
}
