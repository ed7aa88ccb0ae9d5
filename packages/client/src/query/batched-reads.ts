import { GET, GET_MANY, type Key, NOT_READ } from '@rangewave/protocol'
import { type BatchedCall, type BatchSender, withTermsOf } from '../rpc/batcher.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { SlotPool } from '../rpc/slot-pool.js'

type Row = Uint8Array | undefined

const READS_IN_FLIGHT_MAX = 1024

const WITH_TTL = { withTtl: true }

/** Sends gets that have gathered for one range as one request, which shares one ReadIndex. */
export class BatchedReads implements BatchSender<{ key: Key }, Row> {
  private readonly permits: SlotPool

  constructor(private readonly session: Session) {
    this.permits = new SlotPool(READS_IN_FLIGHT_MAX, session.ports.clock)
  }

  async sendAlone(position: { key: Key }, call: Call): Promise<Row> {
    const permit = this.permits.tryAcquire() ?? (await this.permits.acquire(call))
    try {
      return (await this.session.router.toKey(GET, position, WITH_TTL, call)).row
    } finally {
      this.permits.release(permit)
    }
  }

  async sendBatch<C extends BatchedCall<{ key: Key }, Row>>(calls: readonly C[]): Promise<C[]> {
    const keys = calls.map(({ item }) => item.key)
    const position = { key: keys[0] ?? '' }
    const { rows } = await withTermsOf(calls, (terms) =>
      this.session.router.toKey(GET_MANY, position, { keys, withTtl: true }, terms),
    )
    return calls.filter((call, index) => {
      const row = rows[index]
      if (row === undefined || row.length === NOT_READ.length) return true
      call.resolve(row.length === 0 ? undefined : row)
      return false
    })
  }
}
