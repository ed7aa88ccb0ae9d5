import {
  BATCH_CALLS_MAX,
  BATCH_SLOTS_MAX,
  checkKey,
  checkMutations,
  contains,
  FORGOTTEN,
  GET_MANY,
  type Infer,
  type Key,
  livenessOf,
  MOVED,
  NOT_READ,
  RangewaveError,
  resultsOfBatch,
  schema,
  spanOfKey,
  unpackMutations,
  WRITE_BATCH,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { withEntries } from '../upkeep/upkeep.js'
import type { Dispatcher } from './dispatcher.js'
import {
  checkTicket,
  checkUpgraded,
  countServed,
  keyItself,
  keyOfMutation,
  malformed,
  rowForReply,
  writeReply,
} from './requests.js'

/** The rows of one reply, in pages of a scan. The keys that do not fit are left to the client to ask for again. */
const REPLY_PAGES_MAX = 4

/** Batches of clients' single-key calls. A call whose key is elsewhere or is locked is not done, and holds up no other. */
export function serveBatches(context: PeerContext, dispatcher: Dispatcher): void {
  const { tunables } = context

  dispatcher.onRead(GET_MANY, (replica, { keys, withTtl }, position) => {
    if (keys.length > BATCH_CALLS_MAX || keys[0] !== position.key || position.below) {
      throw malformed(`a batch has at most ${BATCH_CALLS_MAX} keys, and is addressed to its first`)
    }
    keys.forEach(checkKey)
    const { state, commits, rows } = replica.range
    // A prepared write may have been acknowledged, so a read of its key must wait.
    const isLocked = (key: Key): boolean =>
      commits.hasLocks && commits.blockers({ written: [], read: [spanOfKey({ key })] }).length > 0
    const readable = keys.filter((key) => contains(state, key) && !isLocked(key))

    const isLive = livenessOf(replica.range)
    const rowOf = (key: Key, row: Uint8Array | undefined): Uint8Array =>
      row && isLive(key, row) ? rowForReply(replica, row, withTtl) : schema.NO_BYTES

    const reply = (found: (Uint8Array | undefined)[]): Infer<typeof GET_MANY.output> => {
      readable.length = found.length
      countServed(context, replica, readable, keyItself)
      let next = 0
      return { rows: keys.map((key) => (key === readable[next] ? rowOf(key, found[next++]) : NOT_READ)) }
    }
    const found = rows.getMany(readable, REPLY_PAGES_MAX * tunables.pageBytesMax)
    return found instanceof Promise ? found.then(reply) : reply(found)
  })

  dispatcher.onChange(WRITE_BATCH, async (primary, batch, to) => {
    const { client, slot, sequence, stampMs, mutations } = batch
    const calls = unpackMutations(mutations)
    checkMutations(calls)
    checkTicket(context, batch)
    if (calls.length > BATCH_CALLS_MAX || slot >= BATCH_SLOTS_MAX || calls[0]?.key !== to.key) {
      throw malformed(`a batch has at most ${BATCH_CALLS_MAX} calls, and is addressed to its first key`)
    }
    checkUpgraded(context)
    const { retries } = primary.replica.range
    // On a slow disk every attempt may outlast the client's patience, so a retry must not need a sync of its own.
    const earlier = retries.recall(batch)
    if (typeof earlier === 'number') return { result: earlier, outcomes: retries.outcomesOf(batch) }

    const result = await withEntries(context, primary, { ticket: batch, mutations: calls, kind: 'calls' }, (indexed) =>
      primary.submit({ type: 'writeBatch', client, slot, sequence, stampMs, mutations, indexed }),
    )
    if (result === MOVED || result === FORGOTTEN) return writeReply(context, primary, result)
    if (retries.recall(batch) !== result) throw new RangewaveError('OUTCOME_UNKNOWN', 'the retry record has expired')
    const outcomes = retries.outcomesOf(batch)
    const results = outcomes && resultsOfBatch(calls.length, result, outcomes)
    const done = results ? calls.filter((_, index) => results[index] !== undefined) : calls
    countServed(context, primary.replica, done, keyOfMutation)
    return { result, outcomes }
  })
}
