import {
  checkMutations,
  compareKeys,
  FORGOTTEN,
  hasCode,
  type Infer,
  inParallel,
  invariant,
  type Key,
  type Method,
  type Mutation,
  packMutations,
  randomId,
  RangewaveError,
  type Result,
  SLOTS_MAX,
  SPANS_RANGES,
  type Ticket,
  WRITE,
} from '@rangewave/protocol'
import { Permits } from './permits.js'
import type { Call } from './router.js'
import type { Session } from './session.js'

const CHUNK_ROWS_MAX = 1000
const CHUNK_BYTES_MAX = 256 * 1024
const CHUNKS_IN_FLIGHT_MAX = 8

/** Gives each write the ticket that makes its retries take effect once. */
export class Writer {
  private readonly client: string
  private readonly slots: Permits
  private sequence = 0

  constructor(private readonly session: Session) {
    this.client = randomId(session.ports.random)
    this.slots = new Permits(SLOTS_MAX, session.ports.clock)
  }

  /** Applies checked mutations together, at the owner of the first one's key. */
  async write(mutations: readonly Mutation[], call: Call): Promise<Result> {
    const key = mutations[0]?.key
    invariant(key !== undefined, 'a write has a mutation')
    const body = { mutations: packMutations(mutations) }
    // Not through `withSlot`, which would cost every put two more promises.
    const slot = this.slots.tryTake() ?? (await this.slots.waitFor(call))
    try {
      return (await this.send(slot, WRITE, key, body, call)).result
    } finally {
      this.slots.give(slot)
    }
  }

  async withSlot<T>(call: Call, work: (slot: number) => Promise<T>): Promise<T> {
    const slot = this.slots.tryTake() ?? (await this.slots.waitFor(call))
    try {
      return await work(slot)
    } finally {
      this.slots.give(slot)
    }
  }

  /** Has the owner of `key` take one step once. A slot sends one at a time. */
  async send<Body, Out extends Infer<typeof WRITE.output>>(
    slot: number,
    method: Method<Ticket & NoInfer<Body>, Out>,
    key: Key,
    body: Body,
    call: Call,
  ): Promise<Out> {
    const { session, client } = this
    for (call.inDoubt = false; ;) {
      const stampMs = session.ports.clock.now() + session.clockOffsetMs
      const input = { client, slot, sequence: ++this.sequence, stampMs, ...body }
      const reply = await session.router.toKey(method, { key }, input, call)
      if (reply.result !== FORGOTTEN) return reply
      if (call.inDoubt) {
        throw new RangewaveError('OUTCOME_UNKNOWN', 'the write may have happened: its retry record is gone')
      }
      // No attempt was applied, and this clock is behind the range's horizon: it starts over with a later stamp.
      session.clockOffsetMs = Math.max(session.clockOffsetMs, (reply.stampMs ?? 0) - session.ports.clock.now())
    }
  }

  /** Not atomic. Of two mutations of one key, the later wins. Each chunk gets a `Call` of its own. */
  async writeMany(mutations: readonly Mutation[], newCall: () => Call): Promise<void> {
    for (const mutation of mutations) checkMutations([mutation])
    const sorted = mutations.toSorted((a, b) => compareKeys(a.key, b.key))
    const distinct = sorted.filter(({ key }, index) => key !== sorted[index + 1]?.key)
    let started = false
    const send = async (chunk: Mutation[]): Promise<void> => {
      const call = newCall()
      const result = await this.write(chunk, call).catch((error: unknown) => {
        started ||= hasCode(error, 'OUTCOME_UNKNOWN')
        throw error
      })
      if (result !== SPANS_RANGES) started = true
      // The reply has corrected the cache. Halving besides bounds the tries while a boundary is walking.
      else for (const part of this.chunks(chunk, Math.ceil(chunk.length / 2))) await send(part)
    }
    try {
      await inParallel(this.chunks(distinct, CHUNK_ROWS_MAX), CHUNKS_IN_FLIGHT_MAX, send)
    } catch (error) {
      if (!started || !(error instanceof RangewaveError) || error.code === 'OUTCOME_UNKNOWN') throw error
      throw new RangewaveError('OUTCOME_UNKNOWN', `only some rows were written: ${error.message}`, { cause: error })
    }
  }

  /** Cuts sorted mutations by size, and at the boundaries that the cache knows. */
  private chunks(sorted: readonly Mutation[], rowsMax: number): Mutation[][] {
    const chunks: Mutation[][] = []
    let open: { rows: Mutation[]; bytes: number; hi: string | undefined } | undefined
    for (const mutation of sorted) {
      const { key, value } = mutation
      const hi = open?.hi !== undefined && key < open.hi ? open.hi : this.session.routes.cache.find({ key })?.hi
      if (!open || open.hi !== hi || open.rows.length >= rowsMax || open.bytes >= CHUNK_BYTES_MAX) {
        open = { rows: [], bytes: 0, hi }
        chunks.push(open.rows)
      }
      open.rows.push(mutation)
      open.bytes += key.length + (value?.length ?? 0)
    }
    return chunks
  }
}
