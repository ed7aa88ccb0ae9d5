/**
 * Turns for contended transactions.
 *
 * 1. A transaction that loses a conflict is told the key on which it lost.
 * 2. It queues for the turn on that key, at the key's primary, and runs again once it has it. The oldest
 *    transaction goes first, so one that needs several turns does not start at the back of each queue.
 * 3. Meanwhile other transactions that would write the key are answered `OUT_OF_TURN`, and queue too.
 * 4. The turn passes on when the transaction ends, or when it has not been renewed for `commitSilenceMs`.
 *
 * Invariant: nothing depends on a turn but speed. Turns live in one primary's memory, are lost with the lead or the
 * key, and never stand in for the checks of a commit. Plain writes and batches ignore them.
 */
import { firstUnmet, contains, Condvar, type Key, keysOf, RangewaveError, type ReadWriteSet } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'

interface Place {
  /** When its transaction began, by this peer's clock. */
  beganMs: number
  /** The requests that wait for it now. With none it is passed over, since its client may be gone. */
  requests: number
  /** When it is dropped, if no request waits for it. */
  untilMs: number
  called: Condvar
}

interface Queue {
  /** By transaction. The holder has one too. */
  places: Map<string, Place>
  holder: string | undefined
}

const QUEUES_MAX = 10_000

/** The turns on one primary's keys. */
export class Turns {
  private readonly queues = new Map<Key, Queue>()
  private sweepMs = -Infinity

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
  ) {}

  /** Returns whether the transaction got the turn in time. If not, its place is kept for when it asks again. */
  async take(key: Key, id: string, ageMs: number, patienceMs: number): Promise<boolean> {
    const { ports, tunables } = this.context
    const { clock } = ports
    const deadlineMs = clock.now() + patienceMs
    const queue = this.queueOf(key)
    const place = queue.places.get(id) ?? {
      beganMs: clock.now() - ageMs,
      requests: 0,
      untilMs: 0,
      called: new Condvar(clock),
    }
    queue.places.set(id, place)
    place.requests++
    try {
      while (this.advance(key, queue) !== id) {
        if (queue.places.get(id) !== place || deadlineMs - clock.now() < 1) return false
        // Nothing announces that a turn has lapsed, so each waiter looks now and then.
        const pauseMs = Math.min(deadlineMs - clock.now(), tunables.commitSilenceMs / 4)
        await place.called.wait(pauseMs, this.primary.signal)
      }
      ports.log.debug({ range: this.primary.replica.id, transaction: id }, 'a transaction took its turn')
      return true
    } finally {
      place.requests--
      place.untilMs = clock.now() + tunables.commitSilenceMs
    }
  }

  end(key: Key, id: string): void {
    const queue = this.queues.get(key)
    if (!queue) return
    queue.places.get(id)?.called.notifyAll()
    queue.places.delete(id)
    this.advance(key, queue)
  }

  /** A key of the read-write set on which another transaction has the turn. A span goes by its lower bound. */
  takenKey({ writes, spans }: ReadWriteSet, id: string): Key | undefined {
    if (this.queues.size === 0) return undefined
    return [...spans.map(({ lo }) => lo), ...writes.map(({ key }) => key)].find((key) => {
      const queue = this.queues.get(key)
      return queue !== undefined && contains(this.primary.state, key) && (this.advance(key, queue) ?? id) !== id
    })
  }

  /** The key on which a read-write set has just failed its check. The rows of one span share a turn. */
  staleKey(rwSet: ReadWriteSet): Key | undefined {
    const { rows } = this.primary.replica.range
    const key = firstUnmet(
      rows,
      keysOf(rwSet).filter((each) => contains(this.primary.state, each.key)),
    )?.key
    return rwSet.spans.find((span) => key === undefined || contains(span, key))?.lo ?? key
  }

  /** Drops the places that have lapsed, passes the turn on if it is free, and gives its holder. */
  private advance(key: Key, queue: Queue): string | undefined {
    const nowMs = this.context.ports.clock.now()
    const lapsed = ({ requests, untilMs }: Place): boolean => requests === 0 && untilMs <= nowMs
    const held = queue.holder === undefined ? undefined : queue.places.get(queue.holder)
    if (held && !lapsed(held)) return queue.holder
    let next: Place | undefined
    queue.holder = undefined
    for (const [id, place] of queue.places) {
      if (lapsed(place)) queue.places.delete(id)
      if (place.requests === 0 || (next && next.beganMs <= place.beganMs)) continue
      next = place
      queue.holder = id
    }
    next?.called.notifyAll()
    if (queue.places.size === 0 && this.queues.get(key) === queue) this.queues.delete(key)
    return queue.holder
  }

  private queueOf(key: Key): Queue {
    const nowMs = this.context.ports.clock.now()
    if (nowMs >= this.sweepMs) {
      this.sweepMs = nowMs + this.context.tunables.commitSilenceMs
      for (const [each, queue] of this.queues) this.advance(each, queue)
    }
    let queue = this.queues.get(key)
    if (queue) return queue
    if (this.queues.size >= QUEUES_MAX) throw new RangewaveError('OVERLOADED', 'the range has too many contended keys')
    this.queues.set(key, (queue = { places: new Map(), holder: undefined }))
    return queue
  }
}
