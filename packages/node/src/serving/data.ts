import {
  checkKey,
  checkMutations,
  FORGOTTEN,
  GET,
  intersect,
  isByteString,
  type Key,
  keyAfter,
  LOCATE,
  MOVED,
  type Mutation,
  packPairs,
  type Pair,
  RangewaveError,
  readSome,
  ROW_HEADER_BYTES,
  SCAN,
  SLOTS_MAX,
  type Ticket,
  unpackMutations,
  WRITE,
} from '@rangewave/protocol'
import type { CopyView } from '../copies/primary.js'
import type { Core } from '../core.js'
import type { Dispatcher } from './dispatcher.js'

const PAGES_IN_FLIGHT_MAX = 128
const CLIENT_ID_LENGTH_MAX = 64

/** Clients' reads and writes. */
export function serveData(core: Core, dispatcher: Dispatcher): void {
  const { tunables, ports } = core
  let pagesInFlight = 0

  dispatcher.onRead(LOCATE, (copy) => copy.describe())

  dispatcher.onRead(GET, (copy, _, { key, below }) => {
    checkKey(key)
    if (below) throw malformed('a get is addressed to its key')
    countServed(core, copy, [key], itself)
    return { row: copy.range.rows.get(key) }
  })

  dispatcher.onChange(WRITE, async (primary, write, { key }) => {
    const mutations = unpackMutations(write.mutations)
    checkMutations(mutations)
    checkTicket(write)
    if (mutations[0]?.key !== key) throw malformed('a write is addressed to its first key')
    const { client, slot, sequence, stampMs } = write
    const result = await primary.submit({ type: 'write', client, slot, sequence, stampMs, mutations: write.mutations })
    if (result === MOVED) return undefined
    if (result === FORGOTTEN) return { result, stampMs: Math.max(primary.state.horizonMs + 1, ports.clock.now()) }
    if (result >= 0 || mutations.length === 1) countServed(core, primary.copy, mutations, keyOfMutation)
    return { result }
  })

  dispatcher.onRead(SCAN, async (copy, { end, limit, keysOnly }, { key, below: reverse = false }) => {
    if (!(limit >= 1) || (reverse ? end >= key : end <= key)) throw malformed('a scan has room for a row')
    if (pagesInFlight >= PAGES_IN_FLIGHT_MAX) throw new RangewaveError('OVERLOADED', 'the peer has too many scans')
    const span = intersect(copy.range.state, reverse ? { lo: end, hi: key } : { lo: key, hi: end })
    const cursor = copy.range.rows.scan(span, reverse)
    pagesInFlight++
    const read = readSome(cursor, Math.floor(limit), tunables.pageBytesMax)
    const { pairs, exhausted } = await read.finally(() => pagesInFlight--)
    countServed(core, copy, pairs, keyOfPair)
    const last = exhausted ? undefined : pairs.at(-1)?.[0]
    const reached = reverse ? (last ?? span.lo) : last === undefined ? span.hi : keyAfter(last)
    return { rows: packPairs(keysOnly ? pairs.map(withoutValue) : pairs), reached }
  })
}

export function countServed<T>({ self }: Core, copy: CopyView, served: readonly T[], keyOf: (item: T) => Key): void {
  self.served += served.length
  copy.load.record(served, keyOf)
}

/** A ticket goes into the log and the retry records, so nothing odd may pass. */
export function checkTicket({ client, slot, sequence, stampMs }: Ticket): void {
  const named = client.length <= CLIENT_ID_LENGTH_MAX && isByteString(client)
  const numbered = slot < SLOTS_MAX && Number.isSafeInteger(sequence) && sequence > 0
  if (!named || !numbered || !(Math.abs(stampMs) < 2 ** 50)) throw malformed('a write has a valid ticket')
}

export function malformed(rule: string): RangewaveError {
  return new RangewaveError('INVALID_ARGUMENT', `malformed request: ${rule}`)
}

const itself = (key: Key): Key => key
export const keyOfPair = ([key]: Pair): Key => key
const keyOfMutation = ({ key }: Mutation): Key => key
const withoutValue = ([key, row]: Pair): Pair => [key, row.subarray(0, ROW_HEADER_BYTES)]
