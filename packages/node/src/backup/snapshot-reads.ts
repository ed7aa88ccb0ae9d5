import { captureSpan, Patience, Writer } from '@rangewave/client'
import {
  AGGREGATE_CAPTURED,
  checkField,
  checkKey,
  contains,
  GET_CAPTURED,
  getEach,
  isBoundary,
  type Key,
  mapExpiry,
  numberReader,
  OPEN_SNAPSHOT,
  packPairs,
  type Pair,
  reachedBy,
  readSome,
  rowValue,
  SCAN_CAPTURED,
  schema,
  SNAPSHOT_LIFE_MS_MAX,
  START,
  Totals,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { Limiter } from '../rpc/limiter.js'
import type { Server } from '../rpc/server.js'
import { checkUpgraded, malformed, withoutValue } from '../serving/requests.js'
import type { Captures } from './captures.js'

/** Each holds up the writes to its keys for a few rounds. */
const OPENING_AT_ONCE_MAX = 8
const PAGES_IN_FLIGHT_MAX = 128
const KEYS_PER_GET_MAX = 1024

/** Opens clients' snapshots, and reads them. */
export function serveSnapshotReads(context: PeerContext, captures: Captures, server: Server): void {
  const { router, tunables, tasks } = context
  const opening = new Limiter(OPENING_AT_ONCE_MAX, 'snapshots opening')
  const pages = new Limiter(PAGES_IN_FLIGHT_MAX, 'scans')
  const patience = new Patience()
  let writer: Writer | undefined

  server.handle(OPEN_SNAPSHOT, ({ lo, hi, lifeMs }) => {
    if (!isBoundary(lo) || !isBoundary(hi) || hi <= lo || !(lifeMs > 0 && lifeMs <= SNAPSHOT_LIFE_MS_MAX))
      throw malformed('a snapshot has keys, and a life of at most an hour')
    checkUpgraded(context)
    const call = router.within(2 * patience.stepMs(tunables), tasks.signal)
    return opening.run(async () => {
      const made = await captureSpan(
        context,
        (writer ??= new Writer(context)),
        { lo, hi, lifeMs },
        () => call,
        patience,
      )
      return made.captures.handOver()
    })
  })

  captures.onRead(GET_CAPTURED, ({ rows, isLive, ttlOf }, input) => {
    const { keys } = input
    if (keys.length > KEYS_PER_GET_MAX || !keys.every((key) => contains(input, key)))
      throw malformed('the keys are few, and lie in the capture')
    keys.forEach(checkKey)
    const found = getEach(rows, keys, tunables.pageBytesMax).map((row, at) =>
      row && isLive(keys[at] ?? START, row) ? mapExpiry(row, ttlOf) : schema.NO_BYTES,
    )
    return { rows: found }
  })

  captures.onRead(SCAN_CAPTURED, ({ rows, isLive, ttlOf }, { lo, hi, reverse, limit, keysOnly }) => {
    if (!(limit >= 1) || hi <= lo) throw malformed('a scan has room for a row')
    return pages.run(async () => {
      const cursor = rows.scan({ lo, hi }, reverse)
      const { pairs, last } = await readSome(cursor, Math.floor(limit), tunables.pageBytesMax, isLive)
      const page = pairs.map(([key, row]): Pair => [key, mapExpiry(row, ttlOf)])
      return {
        rows: packPairs(keysOnly ? page.map(withoutValue) : page),
        reached: reachedBy(last, { lo, hi }, reverse),
      }
    })
  })

  captures.onRead(AGGREGATE_CAPTURED, ({ rows, isLive }, { lo, hi, field }) => {
    if (field !== undefined) checkField(field)
    if (hi <= lo) throw malformed('a query runs up between boundaries')
    return pages.run(async () => {
      const totals = new Totals()
      const numberIn = field === undefined ? undefined : numberReader(field)
      const add = (key: Key, row: Uint8Array): boolean => {
        if (isLive(key, row)) totals.add(numberIn?.(rowValue(row)))
        return false
      }
      const { last } = await readSome(rows.scan({ lo, hi }, false), Infinity, tunables.partialBytesMax / 2, add)
      return { lo, hi: reachedBy(last, { lo, hi }, false), subtotals: totals.subtotals() }
    })
  })
}
