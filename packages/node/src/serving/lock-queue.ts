import {
  Condvar,
  BLOCKED,
  type Command,
  conflict,
  covers,
  type LockSpans,
  type RoutingHeader,
  intersect,
  type Position,
  RangewaveError,
  type Result,
  type Span,
} from '@rangewave/protocol'
import type { ReplicaView, Primary } from '../replica/primary.js'
import type { PeerContext } from '../peer/context.js'

/** A request's position, and how long its sender will wait. */
export type Destination = Position & Pick<RoutingHeader, 'timeoutMs'>

interface LockWaiter {
  lockSpans: LockSpans
  /** The commit that it prepares a part of. Any other request takes no locks. */
  id?: string | undefined
}

/**
 * Each primary's waiters in order of arrival, each with a condition variable that is notified when it leaves the queue.
 */
const queues = new WeakMap<Primary, Map<LockWaiter, Condvar>>()

/**
 * Runs `work` once no prepared part stands in its way, in the tick in which that is seen. Requests that conflict go
 * in the order they came, so that a stream of small commits cannot starve a large one, a plain write or a backup.
 * The queue is only for fairness: each command checks the locks again as it is applied.
 */
export async function whenUnlocked<T>(
  context: PeerContext,
  primary: Primary,
  waiter: LockWaiter,
  to: Destination,
  work: () => Promise<T>,
): Promise<T> {
  const { clock } = context.ports
  const { replica, signal } = primary
  const { commits } = replica.range
  const { lockSpans, id } = waiter
  const deadlineMs = clock.now() + patienceMs(context, to)
  const queue = queues.get(primary) ?? new Map<LockWaiter, Condvar>()
  queues.set(primary, queue)
  // Those in the queue may be waiting for a commit that has a part here already, so that one passes them.
  const earlier = id !== undefined && commits.partsOf(id).length > 0 ? [] : [...queue.keys()]
  const ahead = earlier.filter((other) => (other.id ?? id) !== undefined && conflict(other.lockSpans, lockSpans))
  const dequeued = new Condvar(clock)
  queue.set(waiter, dequeued)
  try {
    for (;;) {
      const other = ahead.findLast((each) => queue.has(each))
      if (!other && commits.blockers(lockSpans, id).length === 0) return await work()
      if (deadlineMs - clock.now() < 1) throw locked()
      await ((other && queue.get(other)) ?? replica.changed).wait(deadlineMs - clock.now(), signal)
    }
  } finally {
    queue.delete(waiter)
    dequeued.notifyAll()
  }
}

/** Never gives `BLOCKED`. */
export async function submitWhenUnlocked(
  context: PeerContext,
  primary: Primary,
  command: Command,
  lockSpans: LockSpans,
  to: Destination,
): Promise<Result> {
  const id = command.type === 'prepare' ? command.part.id : undefined
  const result = await whenUnlocked(context, primary, { lockSpans, id }, to, () => primary.submit(command))
  if (result === BLOCKED) throw locked()
  return result
}

/**
 * Waits, after a read's barrier, for the writes that are prepared in `span`: they may have been acknowledged.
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
function patienceMs({ tunables: { callTimeoutMs } }: PeerContext, { timeoutMs = callTimeoutMs }: Destination): number {
  return Math.min(timeoutMs, callTimeoutMs) / 2
}

function locked(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'the keys are held by a commit or a backup under way; try again')
}
