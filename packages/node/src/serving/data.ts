import {
  BLOCKED,
  checkKey,
  checkMutations,
  footprintOf,
  FORGOTTEN,
  type Infer,
  invalid,
  type Position,
  type Result,
  type Span,
  spanOfKey,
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
import type { CopyView, Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Dispatcher } from './dispatcher.js'
import { submitInTurn } from './turns.js'

const PAGES_IN_FLIGHT_MAX = 128
const CLIENT_ID_LENGTH_MAX = 64

/** Clients' reads and writes. */
export function serveData(core: Core, dispatcher: Dispatcher): void {
  const { tunables } = core
  let pagesInFlight = 0

  dispatcher.onRead(LOCATE, (copy) => copy.describe())

  dispatcher.onRead(GET, get, (_, position) => spanOfKey(position))

  dispatcher.onRead(SCAN, scan, spanAhead)

  function get(copy: CopyView, _: object, { key, below }: Position): Infer<typeof GET.output> {
    checkKey(key)
    if (below) throw malformed('a get is addressed to its key')
    countServed(core, copy, [key], itself)
    return { row: copy.range.rows.get(key) }
  }

  dispatcher.onChange(WRITE, async (primary, write, to) => {
    const mutations = unpackMutations(write.mutations)
    checkMutations(mutations)
    checkTicket(core, write)
    if (mutations[0]?.key !== to.key) throw malformed('a write is addressed to its first key')
    const { client, slot, sequence, stampMs } = write
    const command = { type: 'write', client, slot, sequence, stampMs, mutations: write.mutations } as const
    let result = await primary.submit(command)
    if (result === BLOCKED) {
      const footprint = footprintOf({ writes: mutations, reads: [], spans: [] })
      result = await submitInTurn(core, primary, command, footprint, to)
    }
    if (result === MOVED || result === FORGOTTEN) return writeReply(core, primary, result)
    if (result >= 0 || mutations.length === 1) countServed(core, primary.copy, mutations, keyOfMutation)
    return { result }
  })

  async function scan(
    copy: CopyView,
    { end, limit, keysOnly }: Infer<typeof SCAN.input>,
    from: Position,
  ): Promise<Infer<typeof SCAN.output>> {
    const { key, below: reverse = false } = from
    if (!(limit >= 1) || (reverse ? end >= key : end <= key)) throw malformed('a scan has room for a row')
    if (pagesInFlight >= PAGES_IN_FLIGHT_MAX) throw new RangewaveError('OVERLOADED', 'the peer has too many scans')
    const span = intersect(copy.range.state, spanAhead({ end }, from))
    const cursor = copy.range.rows.scan(span, reverse)
    pagesInFlight++
    const read = readSome(cursor, Math.floor(limit), tunables.pageBytesMax)
    const { pairs, exhausted } = await read.finally(() => pagesInFlight--)
    countServed(core, copy, pairs, keyOfPair)
    const last = exhausted ? undefined : pairs.at(-1)?.[0]
    const reached = reverse ? (last ?? span.lo) : last === undefined ? span.hi : keyAfter(last)
    return { rows: packPairs(keysOnly ? pairs.map(withoutValue) : pairs), reached }
  }
}

/** The keys from a request's position to its end. */
export function spanAhead({ end }: { end: Key }, { key, below }: Position): Span {
  return below ? { lo: end, hi: key } : { lo: key, hi: end }
}

/** For any command with a ticket. Undefined has the request routed again. */
export function writeReply(
  { ports }: Core,
  { state }: Primary,
  result: Result,
): Infer<typeof WRITE.output> | undefined {
  if (result === MOVED) return undefined
  return result === FORGOTTEN ? { result, stampMs: Math.max(state.horizonMs + 1, ports.clock.now()) } : { result }
}

export function countServed<T>({ self }: Core, copy: CopyView, served: readonly T[], keyOf: (item: T) => Key): void {
  self.served += served.length
  copy.load.record(served, keyOf)
}

/** A ticket goes into the log and the retry records, so nothing odd may pass. */
export function checkTicket({ ports }: Core, { client, slot, sequence, stampMs }: Ticket): void {
  const named = client.length <= CLIENT_ID_LENGTH_MAX && isByteString(client)
  const numbered = slot < SLOTS_MAX && Number.isSafeInteger(sequence) && sequence > 0
  // Any stamp may become the horizon, which later ones must pass. So the limit rises faster than any client's clock.
  const stamped = Math.abs(stampMs) < 2 ** 50 + 2 * ports.clock.now()
  if (!named || !numbered || !stamped) throw malformed('a write has a valid ticket')
}

export function malformed(rule: string): RangewaveError {
  return invalid(`malformed request: ${rule}`)
}

const itself = (key: Key): Key => key
export const keyOfPair = ([key]: Pair): Key => key
export const keyOfMutation = ({ key }: Mutation): Key => key
const withoutValue = ([key, row]: Pair): Pair => [key, row.subarray(0, ROW_HEADER_BYTES)]
