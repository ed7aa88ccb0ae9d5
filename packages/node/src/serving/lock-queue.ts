import {
  BLOCKED,
  type CommandOf,
  Condvar,
  conflict,
  covers,
  intersect,
  type LockSpans,
  type Position,
  RangewaveError,
  type Result,
  type RoutingHeader,
  type Span,
} from '@rangewave/protocol'
import type { ReplicaView, Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

/** A request's position, and how long its sender will wait. */
export type Destination = Position & Pick<RoutingHeader, 'timeoutMs'>

interface LockRequest {
  lockSpans: LockSpans
  /** The commit that it prepares a part of. Any other request takes no locks. */
  id?: string | undefined
  /** Whether it is a backup's barrier. */
  barrier?: boolean
  /** Names the request through all its attempts. */
  name?: string
}

interface Waiter extends LockRequest {
  /** The lowest goes first. */
  rank: number
  dequeued: Condvar
}

/** These come before the ranks that are given in order of arrival. */
const RUNNING_RANK = -2
const BARRIER_RANK = -1

/** No wait is longer than this many first attempts, since its sender may have died. */
const PATIENCE_IN_CALLS = 4

const queues = new WeakMap<Primary, LockQueue>()

export function lockQueueOf(context: PeerContext, primary: Primary): LockQueue {
  let queue = queues.get(primary)
  if (!queue) queues.set(primary, (queue = new LockQueue(context, primary)))
  return queue
}

/**
 * The requests that wait for locks at one primary. Those that conflict go in the order they came, so that a stream of
 * small commits cannot starve a large one, a plain write or a backup. A wait ends before its sender's timeout, and the
 * retry returns to the same place. Meanwhile that place holds up nobody, since the sender may be gone.
 *
 * The queue is only for fairness: each command checks the locks again as it is applied.
 */
class LockQueue {
  /** By rank. */
  private readonly waiters: Waiter[] = []
  /** The ranks that are kept for retries, by name, oldest first. */
  private readonly places = new Map<string, { rank: number; untilMs: number }>()
  /** The commands that wait here or are in the log, by name. */
  private readonly underWay = new Map<string, Promise<Result>>()
  private arrivals = 0

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
  ) {}

  /** Never gives `BLOCKED`. A retry of a command that is still under way shares its result, and is not logged again. */
  submit(
    command: CommandOf<'write' | 'increment' | 'commit' | 'prepare'>,
    lockSpans: LockSpans,
    to: Destination,
  ): Promise<Result> {
    const name = `${command.slot} ${command.sequence} ${command.client}`
    const earlier = this.underWay.get(name)
    if (earlier) return earlier
    const work = async (): Promise<Result> => {
      const result = await this.primary.submit(command)
      if (result === BLOCKED) throw locked()
      return result
    }
    // One that was applied before needs no lock, and on a slow disk must not need a sync of its own either.
    const recorded = this.primary.replica.range.retries.recall(command)
    if (recorded !== 'new') return recorded === 'forgotten' ? work() : Promise.resolve(recorded)
    const locking = command.type === 'prepare' ? { id: command.part.id, barrier: command.barrier } : {}
    const result = this.run({ lockSpans, name, ...locking }, to, work).finally(() => this.underWay.delete(name))
    this.underWay.set(name, result)
    return result
  }

  /** Runs `work` once no prepared part stands in its way, in the tick in which that is seen. */
  async run<T>(request: LockRequest, to: Destination, work: () => Promise<T>): Promise<T> {
    const { clock } = this.context.ports
    const { replica, signal } = this.primary
    const deadlineMs = clock.now() + patienceMs(this.context, to)
    const rank = this.rankOf(request)
    const waiter: Waiter = { ...request, rank, dequeued: new Condvar(clock) }
    this.insert(waiter)
    try {
      for (;;) {
        const ahead = this.aheadOf(waiter)
        if (!ahead && replica.range.commits.blockers(request.lockSpans, request.id).length === 0) break
        if (deadlineMs - clock.now() < 1) throw locked()
        await (ahead?.dequeued ?? replica.changed).wait(deadlineMs - clock.now(), signal)
      }
      // Its locks do not show until it is applied, so not even a retry with an earlier place may pass it now.
      this.remove(waiter)
      waiter.rank = RUNNING_RANK
      this.insert(waiter)
      return await work()
    } catch (error) {
      if (request.name !== undefined) this.keepPlace(request.name, rank)
      throw error
    } finally {
      this.remove(waiter)
      waiter.dequeued.notifyAll()
    }
  }

  /**
   * A barrier holds up writes in other ranges while it waits, and soon gives up, so it goes first. It does not while
   * another is here, or backups that overlap could keep the writes out for good.
   */
  private rankOf({ name = '', barrier }: LockRequest): number {
    const place = this.places.get(name)
    this.places.delete(name)
    if (!barrier) return place?.rank ?? this.arrivals++
    const held = this.primary.replica.range.commits.held()
    const another = this.waiters.some((other) => other.barrier) || held.some(({ size }) => size.keys === 0)
    return another ? (place?.rank ?? this.arrivals++) : BARRIER_RANK
  }

  private keepPlace(name: string, rank: number): void {
    const nowMs = this.context.ports.clock.now()
    for (const [oldest, { untilMs }] of this.places) {
      if (untilMs > nowMs) break
      this.places.delete(oldest)
    }
    this.places.set(name, { rank, untilMs: nowMs + PATIENCE_IN_CALLS * this.context.tunables.callTimeoutMs })
  }

  /** The nearest waiter that must go before this one. */
  private aheadOf(waiter: Waiter): Waiter | undefined {
    const { id, lockSpans } = waiter
    // Those in the queue may be waiting for a commit that has a part here already, so that one passes them.
    if (id !== undefined && this.primary.replica.range.commits.partsOf(id).length > 0) return undefined
    return this.waiters
      .slice(0, this.waiters.indexOf(waiter))
      .findLast((other) => (other.id ?? id) !== undefined && conflict(other.lockSpans, lockSpans))
  }

  private insert(waiter: Waiter): void {
    this.waiters.splice(this.waiters.findLastIndex(({ rank }) => rank <= waiter.rank) + 1, 0, waiter)
  }

  private remove(waiter: Waiter): void {
    this.waiters.splice(this.waiters.indexOf(waiter), 1)
  }
}

/**
 * Waits, after ReadIndex, for the writes that are prepared in `span`: they may have been acknowledged.
 * Those that are prepared later commit later, and the read goes before them. False means that the bounds have moved.
 */
export async function awaitPreparedWrites(
  context: PeerContext,
  replica: ReplicaView,
  span: Span,
  to: Destination,
): Promise<boolean> {
  const { state, commits } = replica.range
  const before = intersect(state, span)
  const lockSpans = { written: [], read: [before] }
  const writers = new Set(commits.blockers(lockSpans).map(({ id }) => id))
  const resolved = (): boolean => !commits.blockers(lockSpans).some(({ id }) => writers.has(id))
  if (!(await replica.changed.until(resolved, patienceMs(context, to)))) throw locked()
  const after = intersect(state, span)
  return covers(state, to) && after.lo >= before.lo && after.hi <= before.hi
}

/**
 * A wait for locks ends well before the sender's timeout, so that the sender learns that nothing happened, and retries.
 */
export function patienceMs(
  { tunables: { callTimeoutMs } }: PeerContext,
  { timeoutMs = callTimeoutMs }: Destination,
): number {
  return Math.min(timeoutMs / 2, PATIENCE_IN_CALLS * callTimeoutMs)
}

function locked(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'the keys are held by a commit or a backup under way; try again')
}
