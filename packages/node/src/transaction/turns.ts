import {
  BLOCKED,
  type Command,
  conflict,
  covers,
  type Footprint,
  type Heading,
  intersect,
  type Position,
  RangewaveError,
  type Result,
  type Span,
  type Tunables,
} from '@rangewave/protocol'
import type { CopyView, Primary } from '../copies/primary.js'

/** A request's position, and how long its sender will wait. */
export type Destination = Position & Pick<Heading, 'timeoutMs'>

interface Turn {
  footprint: Footprint
  /** The commit that it prepares a part of. Any other request takes no locks. */
  id: string | undefined
}

const queues = new WeakMap<Primary, Set<Turn>>()

/**
 * Runs `work` once no prepared part stands in its way, in the tick in which that is seen. Requests that conflict go
 * in the order they came, so that a stream of small commits cannot starve a large one, a plain write or a backup.
 * The queue is only for fairness: each command checks the locks again as it is applied.
 */
export async function inTurn<T>(primary: Primary, turn: Turn, waitMs: number, work: () => Promise<T>): Promise<T> {
  const { bell, range } = primary.copy
  const { footprint, id } = turn
  const queue = queues.get(primary) ?? new Set<Turn>()
  queues.set(primary, queue)
  // Those in the queue may be waiting for a commit that has a part here already, so that one passes them.
  const waiting = id !== undefined && range.commits.partsOf(id).length > 0 ? [] : [...queue]
  const ahead = waiting.filter((other) => (other.id ?? id) !== undefined && conflict(other.footprint, footprint))
  const isDue = (): boolean => {
    for (let last; (last = ahead.at(-1)); ahead.pop()) if (queue.has(last)) return false
    return range.commits.blockers(footprint, id).length === 0
  }
  queue.add(turn)
  try {
    if (!isDue()) await bell.until(isDue, waitMs, primary.signal)
    if (!isDue()) throw locked()
    return await work()
  } finally {
    queue.delete(turn)
    if (queue.size > 0) bell.ring()
  }
}

/** Never gives `BLOCKED`. */
export async function submitInTurn(
  primary: Primary,
  command: Command,
  footprint: Footprint,
  waitMs: number,
): Promise<Result> {
  const id = command.type === 'prepare' ? command.part.id : undefined
  const result = await inTurn(primary, { footprint, id }, waitMs, () => primary.submit(command))
  if (result === BLOCKED) throw locked()
  return result
}

/**
 * Waits, after a read's barrier, for the writes that are prepared in `span`: they may have been acknowledged.
 * Those that are prepared later commit later, and the read goes before them. False means that the bounds have moved.
 */
export async function awaitWriters(copy: CopyView, span: Span, to: Destination, waitMs: number): Promise<boolean> {
  const { state, commits } = copy.range
  const before = intersect(state, span)
  const footprint = { written: [], read: [before] }
  const writers = new Set(commits.blockers(footprint).map(({ id }) => id))
  const resolved = (): boolean => !commits.blockers(footprint).some(({ id }) => writers.has(id))
  if (!(await copy.bell.until(resolved, waitMs))) throw locked()
  const after = intersect(state, span)
  return covers(state, to) && after.lo >= before.lo && after.hi <= before.hi
}

/** A wait for locks ends well before the sender's does, so that it learns that nothing happened, and asks again. */
export function lockWaitMs({ callTimeoutMs }: Tunables, { timeoutMs = callTimeoutMs }: Destination): number {
  return Math.min(timeoutMs, callTimeoutMs) / 2
}

function locked(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'the keys are held by a commit or a backup under way; try again')
}
