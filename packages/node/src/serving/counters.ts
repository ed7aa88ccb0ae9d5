import {
  BLOCKED,
  checkKey,
  checkTtl,
  FORGOTTEN,
  INCREMENT,
  integerIn,
  MOVED,
  RangewaveError,
  spanOfKey,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Dispatcher } from './dispatcher.js'
import { lockQueueOf } from './lock-queue.js'
import { checkTicket, checkUpgraded, countServed, keyItself, malformed, writeReply } from './requests.js'

export function serveCounters(context: PeerContext, dispatcher: Dispatcher): void {
  dispatcher.onChange(INCREMENT, async (primary, increment, to) => {
    const { client, slot, sequence, stampMs, key, by, ttlMs } = increment
    checkKey(key)
    checkTicket(context, increment)
    if (ttlMs !== undefined) checkTtl(ttlMs)
    if (key !== to.key || !Number.isSafeInteger(by))
      throw malformed('an increment is whole, and is addressed to its key')
    checkUpgraded(context)
    const { retries } = primary.replica.range
    const command = { type: 'increment', client, slot, sequence, stampMs, key, by, ttlMs } as const
    const earlier = retries.recall(command)
    let result = typeof earlier === 'number' ? earlier : await primary.submit(command)
    if (result === BLOCKED)
      result = await lockQueueOf(context, primary).submit(command, { written: [spanOfKey({ key })], read: [] }, to)
    if (result === MOVED || result === FORGOTTEN) return writeReply(context, primary, result)
    if (retries.recall(command) !== result) throw new RangewaveError('OUTCOME_UNKNOWN', 'the retry record has expired')
    countServed(context, primary.replica, [key], keyItself)
    const value = retries.outcomesOf(command)
    return { result, value: value && integerIn(value) }
  })
}
