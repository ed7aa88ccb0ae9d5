import {
  Bell,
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
} from '@rangewave/protocol'
import type { CopyView, Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'

/** A request's position, and how long its sender will wait. */
export type Destination = Position & Pick<Heading, 'timeoutMs'>

interface Want {
  footprint: Footprint
  /** The commit that it prepares a part of. Any other request takes no locks. */
  id?: string | undefined
}

/** In the order of arrival, each with a bell that rings when it leaves. */
const queues = new WeakMap<Primary, Map<Want, Bell>>()

/**
 * Runs `work` once no prepared part stands in its way, in the tick in which that is seen. Requests that conflict go
 * in the order they came, so that a stream of small commits cannot starve a large one, a plain write or a backup.
 * The queue is only for fairness: each command checks the locks again as it is applied.
 */
export async function inTurn<T>(
  core: Core,
  primary: Primary,
  want: Want,
  to: Destination,
  work: () => Promise<T>,
): Promise<T> {
  const { clock } = core.ports
  const { copy, signal } = primary
  const { commits } = copy.range
  const { footprint, id } = want
  const deadlineMs = clock.now() + patienceMs(core, to)
  const queue = queues.get(primary) ?? new Map<Want, Bell>()
  queues.set(primary, queue)
  // Those in the queue may be waiting for a commit that has a part here already, so that one passes them.
  const earlier = id !== undefined && commits.partsOf(id).length > 0 ? [] : [...queue.keys()]
  const ahead = earlier.filter((other) => (other.id ?? id) !== undefined && conflict(other.footprint, footprint))
  const left = new Bell(clock)
  queue.set(want, left)
  try {
    for (;;) {
      const other = ahead.findLast((each) => queue.has(each))
      if (!other && commits.blockers(footprint, id).length === 0) return await work()
      if (deadlineMs - clock.now() < 1) throw locked()
      await ((other && queue.get(other)) ?? copy.bell).wait(deadlineMs - clock.now(), signal)
    }
  } finally {
    queue.delete(want)
    left.ring()
  }
}

/** Never gives `BLOCKED`. */
export async function submitInTurn(
  core: Core,
  primary: Primary,
  command: Command,
  footprint: Footprint,
  to: Destination,
): Promise<Result> {
  const id = command.type === 'prepare' ? command.part.id : undefined
  const result = await inTurn(core, primary, { footprint, id }, to, () => primary.submit(command))
  if (result === BLOCKED) throw locked()
  return result
}

/**
 * Waits, after a read's barrier, for the writes that are prepared in `span`: they may have been acknowledged.
 * Those that are prepared later commit later, and the read goes before them. False means that the bounds have moved.
 */
export async function awaitWriters(core: Core, copy: CopyView, span: Span, to: Destination): Promise<boolean> {
  const { state, commits } = copy.range
  const before = intersect(state, span)
  const footprint = { written: [], read: [before] }
  const writers = new Set(commits.blockers(footprint).map(({ id }) => id))
  const resolved = (): boolean => !commits.blockers(footprint).some(({ id }) => writers.has(id))
  if (!(await copy.bell.until(resolved, patienceMs(core, to)))) throw locked()
  const after = intersect(state, span)
  return covers(state, to) && after.lo >= before.lo && after.hi <= before.hi
}

/** A wait for locks ends well before the sender's does, so that it learns that nothing happened, and asks again. */
function patienceMs({ tunables: { callTimeoutMs } }: Core, { timeoutMs = callTimeoutMs }: Destination): number {
  return Math.min(timeoutMs, callTimeoutMs) / 2
}

function locked(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'the keys are held by a commit or a backup under way; try again')
}
