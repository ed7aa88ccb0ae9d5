import {
  BATCH_CLIENT_SUFFIX,
  BATCH_SLOTS_MAX,
  FORGOTTEN,
  type Infer,
  type Mutation,
  packMutations,
  type Result,
  resultsOfBatch,
  type Write,
  WRITE_BATCH,
} from '@rangewave/protocol'
import { type BatchedCall, type BatchSender, withTermsOf } from '../rpc/batcher.js'
import { type Call, reserveMs } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { SlotPool } from '../rpc/slot-pool.js'
import { recordIsGone, type Writer } from './writer.js'

type BatchedWrite = BatchedCall<Mutation, Result>

/** Sends puts and deletes that have gathered for one range as one request, under one ticket. */
export class BatchedWrites implements BatchSender<Mutation, Result> {
  private readonly client: string
  private readonly slots: SlotPool
  private sequence = 0

  constructor(
    private readonly session: Session,
    private readonly writer: Writer,
  ) {
    this.client = writer.client + BATCH_CLIENT_SUFFIX
    this.slots = new SlotPool(BATCH_SLOTS_MAX, session.ports.clock)
  }

  sendAlone(mutation: Mutation, call: Call): Promise<Result> {
    return this.writer.write([mutation], call)
  }

  async sendBatch<C extends BatchedWrite>(calls: readonly C[]): Promise<C[]> {
    const { session, client, slots } = this
    // Nothing leaves while the caller's own code runs on, as when it makes a burst. So the time left is judged after it.
    await Promise.resolve()
    const slot = slots.tryAcquire() ?? (await withTermsOf(calls, (terms) => slots.acquire(terms)))
    try {
      const mutations = packMutations(calls.map(({ item }) => item))
      const stampMs = session.ports.clock.now() + session.clockOffsetMs
      const waiting = new Set(calls)
      const reply = await this.deliver(calls, waiting, { client, slot, sequence: ++this.sequence, stampMs, mutations })
      if (!reply) return []
      const results = reply.result === FORGOTTEN ? [] : resultsOfBatch(calls.length, reply.result, reply.outcomes)
      return calls.filter((call, index) => {
        const result = results[index]
        if (result !== undefined) call.resolve(result)
        return result === undefined && waiting.has(call)
      })
    } finally {
      slots.release(slot)
    }
  }

  /**
   * Once an attempt may have been applied, the batch is retried unchanged for as long as any call waits for it. Those that
   * give up meanwhile are rejected, and leave `waiting`. Gives undefined if all have.
   */
  private async deliver(
    calls: readonly BatchedWrite[],
    waiting: Set<BatchedWrite>,
    batch: Write,
  ): Promise<Infer<typeof WRITE_BATCH.output> | undefined> {
    const position = { key: calls[0]?.item.key ?? '' }
    for (let inDoubt = false; waiting.size > 0; inDoubt = true) {
      const reply = await withTermsOf([...waiting], async (terms) => {
        terms.inDoubt = inDoubt
        try {
          const answer = await this.session.router.toKey(WRITE_BATCH, position, batch, terms)
          if (answer.result !== FORGOTTEN || !terms.inDoubt) return answer
          giveUp(waiting, () => true, recordIsGone())
        } catch (error) {
          if (!terms.inDoubt) throw error
          const isAborted = ({ signal }: Call): boolean => signal?.aborted === true
          const isDue = (call: Call): boolean => call.deadlineMs - reserveMs(call) <= terms.deadlineMs
          giveUp(waiting, isAborted(terms) ? isAborted : isDue, error)
        }
        return undefined
      })
      if (reply) return reply
    }
    return undefined
  }
}

function giveUp(waiting: Set<BatchedWrite>, isOver: (call: Call) => boolean, error: unknown): void {
  for (const write of waiting) {
    if (!isOver(write.call)) continue
    waiting.delete(write)
    write.reject(error)
  }
}
