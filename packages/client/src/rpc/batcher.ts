/**
 * Gathers single-key calls into batches, in one lane for each range.
 *
 * 1. The calls of one tick leave together, and a lone one leaves by itself.
 * 2. While a lane's last request is unanswered, its next calls wait, until `gatherMs` after it left.
 * 3. A call that its batch did not do joins another lane if its route has changed, and otherwise goes on alone.
 * 4. Calls whose range is not known never share a batch. See cold-calls.ts.
 *
 * A batch runs on the terms of its most impatient call, and breaks up at the first failure that leaves no doubt. So no
 * call outlives its timeout or signal. Calls on one key leave in the order in which they were made.
 */
import { abortWith, BATCH_CALLS_MAX, type Cancel, hasCode, type Key, LEVEL_2 } from '@rangewave/protocol'
import { type Call, reserveMs } from './call.js'
import { ColdCalls } from './cold-calls.js'
import type { Session } from './session.js'
import { SlotPool } from './slot-pool.js'

export interface BatchedCall<Item, Out> {
  readonly item: Item
  readonly call: Call
  readonly resolve: (result: Out) => void
  readonly reject: (error: unknown) => void
}

export interface BatchSender<Item, Out> {
  sendAlone(item: Item, call: Call): Promise<Out>
  /** Settles the calls that it can, and gives those that surely were not done. It throws only if none was. */
  sendBatch<C extends BatchedCall<Item, Out>>(calls: readonly C[]): Promise<C[]>
}

interface Queued<Item, Out> extends BatchedCall<Item, Out> {
  regroups: number
}

interface Lane<Item, Out> {
  name: string
  queue: Queued<Item, Out>[]
  queuedBytes: number
  unanswered: number
  lastSentMs: number
  slots: SlotPool
  isDue: boolean
  timer: Cancel | undefined
}

interface Keyed {
  key: Key
  value?: Uint8Array | undefined
}

const BATCH_BYTES_MAX = 64 * 1024
/** So that a range that is down cannot hold all of a client's requests. */
const LANE_BATCHES_MAX = 8
/** While a boundary walks, a route may be stale again by the time it is used. */
const REGROUPS_MAX = 2

/** A call waits for others only if it has this many times as long as the wait. */
const PATIENCE_FACTOR = 10

export class Batcher<Item extends Keyed, Out> {
  private readonly lanes = new Map<string, Lane<Item, Out>>()
  private readonly cold: ColdCalls<Queued<Item, Out>>

  constructor(
    private readonly session: Session,
    private readonly sender: BatchSender<Item, Out>,
  ) {
    const { ports, tunables } = session
    this.cold = new ColdCalls(ports.clock, tunables.holdMs, this.sendAlone.bind(this), this.enqueue.bind(this))
  }

  send(item: Item, call: Call): Promise<Out> {
    if (this.session.rpc.clusterLevel < LEVEL_2) return this.sender.sendAlone(item, call)
    return new Promise((resolve, reject) => this.enqueue({ item, call, resolve, reject, regroups: 0 }))
  }

  /** Sends every call that waits, so that a request which is made next does not pass them. */
  flushAll(): void {
    for (const lane of this.lanes.values()) this.flush(lane)
    this.cold.flush()
  }

  private laneNameOf({ item, call }: Queued<Item, Out>): string | undefined {
    const range = this.session.routes.cache.find(item)?.range.id
    return call.stale && range !== undefined ? `stale ${range}` : range
  }

  private enqueue(queued: Queued<Item, Out>): void {
    const { ports, tunables } = this.session
    const name = this.laneNameOf(queued)
    const { item, call } = queued
    if (name === undefined || this.cold.has(item.key)) {
      return this.cold.add(item.key, queued, !call.signal && canWait(call, tunables.holdMs))
    }
    let lane = this.lanes.get(name)
    if (!lane) {
      const slots = new SlotPool(LANE_BATCHES_MAX, ports.clock)
      lane = { name, queue: [], queuedBytes: 0, unanswered: 0, lastSentMs: 0, slots, isDue: false, timer: undefined }
      this.lanes.set(name, lane)
    }
    const bytes = item.key.length + (item.value?.length ?? 0)
    if (lane.queue.length >= BATCH_CALLS_MAX || lane.queuedBytes + bytes > BATCH_BYTES_MAX) this.flush(lane)
    lane.queue.push(queued)
    lane.queuedBytes += bytes
    if (lane.unanswered === 0 || !canWait(call, tunables.gatherMs)) this.flushSoon(lane)
    else lane.timer ??= this.flushAt(lane, lane.lastSentMs + tunables.gatherMs)
  }

  private flushAt(lane: Lane<Item, Out>, atMs: number): Cancel {
    const { clock } = this.session.ports
    return clock.after(Math.max(0, atMs - clock.now()), this.flush.bind(this, lane))
  }

  private flushSoon(lane: Lane<Item, Out>): void {
    if (lane.isDue) return
    lane.isDue = true
    this.session.ports.clock.soon(() => {
      lane.isDue = false
      this.flush(lane)
      if (lane.unanswered === 0) this.lanes.delete(lane.name)
    })
  }

  private flush(lane: Lane<Item, Out>): void {
    const calls = lane.queue
    const [first] = calls
    if (!first) return
    lane.timer?.()
    lane.timer = undefined
    lane.queue = []
    lane.queuedBytes = 0
    lane.unanswered++
    lane.lastSentMs = this.session.ports.clock.now()
    const answered = (): void => {
      lane.unanswered--
      this.flushSoon(lane)
    }
    // A lone call must not pass batches that are waiting for a slot.
    const isLone = calls.length === 1 && lane.unanswered === 1
    void (isLone ? this.sendAlone(first) : this.sendBatch(lane, calls)).then(answered)
  }

  private sendAlone(queued: Queued<Item, Out>): Promise<void> {
    return this.sender.sendAlone(queued.item, queued.call).then(queued.resolve, queued.reject)
  }

  private async sendBatch(lane: Lane<Item, Out>, calls: Queued<Item, Out>[]): Promise<void> {
    let slot = lane.slots.tryAcquire()
    try {
      slot ??= await withTermsOf(calls, (terms) => lane.slots.acquire(terms))
      for (const queued of await this.sender.sendBatch(calls)) {
        if (queued.regroups++ < REGROUPS_MAX && this.laneNameOf(queued) !== lane.name) this.enqueue(queued)
        else void this.sendAlone(queued)
      }
    } catch (error) {
      const nowMs = this.session.ports.clock.now()
      for (const queued of calls) {
        const isSpent = queued.call.deadlineMs - 2 * reserveMs(queued.call) <= nowMs
        // These may be about another call of the batch.
        if (isSpent && !hasCode(error, 'ABORTED', 'CONDITION_FAILED', 'TOO_LARGE')) queued.reject(error)
        else void this.sendAlone(queued)
      }
    } finally {
      if (slot !== undefined) lane.slots.release(slot)
    }
  }
}

function canWait({ startMs, deadlineMs }: Call, waitMs: number): boolean {
  return deadlineMs - startMs >= PATIENCE_FACTOR * waitMs
}

/** Runs `work` as one call that has the earliest of these calls' deadlines, and is aborted if any of them is. */
export function withTermsOf<T>(calls: readonly { call: Call }[], work: (terms: Call) => Promise<T>): Promise<T> {
  const terms: Call = { startMs: 0, deadlineMs: Infinity, failsFast: true }
  const signals = new Set<AbortSignal>()
  for (const { call } of calls) {
    if (call.signal) signals.add(call.signal)
    if (call.deadlineMs >= terms.deadlineMs) continue
    terms.startMs = call.startMs
    terms.deadlineMs = call.deadlineMs
    terms.stale = call.stale
  }
  if (signals.size === 0) return work(terms)
  const controller = new AbortController()
  const cancels = [...signals].map((signal) => abortWith(signal, controller))
  terms.signal = controller.signal
  return work(terms).finally(() => cancels.forEach((cancel) => cancel()))
}
