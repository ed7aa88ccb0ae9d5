import {
  FORGOTTEN,
  type Infer,
  invariant,
  type Key,
  type Method,
  type Mutation,
  OUT_OF_TURN,
  packMutations,
  randomId,
  RangewaveError,
  type Result,
  SLOTS_MAX,
  type Ticket,
  WRITE,
} from '@rangewave/protocol'
import { SlotPool } from '../rpc/slot-pool.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** Gives each write the ticket that makes its retries take effect once. */
export class Writer {
  readonly client: string
  private readonly slots: SlotPool
  private sequence = 0

  constructor(private readonly session: Session) {
    this.client = randomId(session.ports.random)
    this.slots = new SlotPool(SLOTS_MAX, session.ports.clock)
  }

  /** Applies checked mutations together, at the owner of the first one's key. */
  async write(mutations: readonly Mutation[], call: Call): Promise<Result> {
    const key = mutations[0]?.key
    invariant(key !== undefined, 'a write has a mutation')
    const body = { mutations: packMutations(mutations) }
    // Not through `withSlot`, which would cost every put two more promises.
    const slot = this.slots.tryAcquire() ?? (await this.slots.acquire(call))
    try {
      return (await this.send(slot, WRITE, key, body, call)).result
    } finally {
      this.slots.release(slot)
    }
  }

  async withSlot<T>(call: Call, work: (slot: number) => Promise<T>): Promise<T> {
    const slot = this.slots.tryAcquire() ?? (await this.slots.acquire(call))
    try {
      return await work(slot)
    } finally {
      this.slots.release(slot)
    }
  }

  /** Runs `work` with up to `count` slots, and waits for none. */
  async withFreeSlots<T>(count: number, work: (slots: readonly number[]) => Promise<T>): Promise<T> {
    const slots: number[] = []
    for (let slot; slots.length < count && (slot = this.slots.tryAcquire()) !== undefined;) slots.push(slot)
    try {
      return await work(slots)
    } finally {
      for (const slot of slots) this.slots.release(slot)
    }
  }

  /** Sends one ticketed request to the owner of `key`, with retries. A slot has one in flight at a time. */
  async send<In extends Ticket, Out extends Infer<typeof WRITE.output>>(
    slot: number,
    method: Method<In, Out>,
    key: Key,
    body: Omit<NoInfer<In>, keyof Ticket>,
    call: Call,
  ): Promise<Out> {
    const { session, client } = this
    // Nothing leaves while the caller's own code runs on, as when it makes a burst. So the time left is judged after it.
    await Promise.resolve()
    for (call.inDoubt = false; ;) {
      const stampMs = session.ports.clock.now() + session.clockOffsetMs
      const input = { client, slot, sequence: ++this.sequence, stampMs, ...body } as In
      let reply = await session.router.toKey(method, { key }, input, call)
      // This refusal is not logged, so an attempt that went unanswered could still take effect. Only the log can tell.
      if (reply.result === OUT_OF_TURN && call.inDoubt) {
        reply = await session.router.toKey(method, { key }, { ...input, turn: undefined }, call)
      }
      if (reply.result !== FORGOTTEN) return reply
      if (call.inDoubt) throw recordIsGone()
      // No attempt was applied, and this clock is behind the range's horizon: it starts over with a later stamp.
      session.clockOffsetMs = Math.max(session.clockOffsetMs, (reply.stampMs ?? 0) - session.ports.clock.now())
    }
  }

  /** The upper bound of the key's range, if the cache knows it. */
  boundaryAfter(key: Key): Key | undefined {
    return this.session.routes.cache.find({ key })?.hi
  }
}

export function recordIsGone(): RangewaveError {
  return new RangewaveError('OUTCOME_UNKNOWN', 'the write may have happened: its retry record is gone')
}
