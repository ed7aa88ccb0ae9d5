import { EVERYTHING, hasCode, ignoreExpected, type Span, toKey } from '@rangewave/protocol'
import type { RecordedCall, CallOutcome, Moment, ReadCall, ScanCall, WriteCall } from './calls.js'
import type { Condition } from './key-model.js'

type UserKey = string | Uint8Array

interface Found {
  value: string
  version?: number
}

/**
 * Records calls to a store that starts empty, for `checkHistory`. Each method makes the call and returns its record.
 * A `RangewaveError` becomes the record's outcome, and any other error is thrown.
 *
 * @example
 * const history = new History(() => world.nowMs)
 * const { version } = await history.get('k', () => db.getEntry('k'))
 * await history.put('k', 'unique', () => db.put('k', 'unique', { ifVersion: version }), { ifVersion: version })
 * await history.scan(() => db.range({ prefix: 'k' }), { span: prefixSpan('k') })
 * checkHistory(history) // []
 */
export class History {
  readonly calls: RecordedCall[] = []
  private moments = 0

  constructor(private readonly now: () => number) {}

  get(key: UserKey, send: () => Promise<Found | string | undefined>, { stale = false } = {}): Promise<ReadCall> {
    return this.record<ReadCall>({ type: 'get', key: toKey(key), stale, ...this.begin() }, async (call) => {
      const found = await send()
      if (typeof found === 'string') call.value = found
      else if (found) Object.assign(call, { value: found.value, version: found.version })
    })
  }

  /** No two puts of a key may have the same value. */
  put(
    key: UserKey,
    value: string,
    send: () => Promise<{ version?: number } | void>,
    condition: Condition = {},
  ): Promise<WriteCall> {
    return this.record<WriteCall>({ type: 'put', key: toKey(key), value, condition, ...this.begin() }, async (call) => {
      call.version = (await send())?.version
    })
  }

  del(key: UserKey, send: () => Promise<unknown>, condition: Condition = {}): Promise<WriteCall> {
    return this.record<WriteCall>({ type: 'del', key: toKey(key), condition, ...this.begin() }, send)
  }

  /** Reads the scan to its end. The rows that came before a failure are checked too. */
  scan(
    send: () => AsyncIterable<Found & { key: UserKey }>,
    { span = EVERYTHING, reverse = false, limit }: { span?: Span; reverse?: boolean; limit?: number } = {},
  ): Promise<ScanCall> {
    return this.record<ScanCall>({ type: 'scan', span, reverse, limit, rows: [], ...this.begin() }, async (call) => {
      for await (const { key, value, version } of send()) call.rows.push({ key: toKey(key), value, version })
    })
  }

  private async record<T extends RecordedCall>(call: T, send: (call: T) => Promise<unknown>): Promise<T> {
    this.calls.push(call)
    try {
      await send(call)
      call.outcome = 'ok'
    } catch (error) {
      ignoreExpected(error)
      call.outcome = outcomeOf(error)
    } finally {
      call.end = this.moment()
    }
    return call
  }

  private begin(): Pick<RecordedCall, 'start' | 'outcome'> {
    return { start: this.moment(), outcome: 'unknown' }
  }

  private moment(): Moment {
    return { order: this.moments++, atMs: this.now() }
  }
}

function outcomeOf(error: unknown): CallOutcome {
  if (hasCode(error, 'CONDITION_FAILED')) return 'conditionFailed'
  return hasCode(error, 'OUTCOME_UNKNOWN', 'ABORTED', 'CLOSED') ? 'unknown' : 'failed'
}
