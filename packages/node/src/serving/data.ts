import {
  BLOCKED,
  checkKey,
  checkMutations,
  footprintOf,
  FORGOTTEN,
  GET,
  type Infer,
  intersect,
  type Key,
  keyAfter,
  LOCATE,
  MOVED,
  packPairs,
  type Pair,
  type Position,
  readSome,
  ROW_HEADER_BYTES,
  SCAN,
  spanOfKey,
  unpackMutations,
  WRITE,
} from '@rangewave/protocol'
import type { CopyView } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import { Gate } from '../core/gate.js'
import type { Dispatcher } from './dispatcher.js'
import { checkTicket, countServed, keyOfMutation, keyOfPair, malformed, spanAhead, writeReply } from './requests.js'
import { submitInTurn } from './turns.js'

const PAGES_IN_FLIGHT_MAX = 128

/** Clients' reads and writes. */
export function serveData(core: Core, dispatcher: Dispatcher): void {
  const { tunables } = core
  const pages = new Gate(PAGES_IN_FLIGHT_MAX, 'scans')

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
    const span = intersect(copy.range.state, spanAhead({ end }, from))
    const { pairs, exhausted } = await pages.pass(() =>
      readSome(copy.range.rows.scan(span, reverse), Math.floor(limit), tunables.pageBytesMax),
    )
    countServed(core, copy, pairs, keyOfPair)
    const last = exhausted ? undefined : pairs.at(-1)?.[0]
    const reached = reverse ? (last ?? span.lo) : last === undefined ? span.hi : keyAfter(last)
    return { rows: packPairs(keysOnly ? pairs.map(withoutValue) : pairs), reached }
  }
}

const itself = (key: Key): Key => key
const withoutValue = ([key, row]: Pair): Pair => [key, row.subarray(0, ROW_HEADER_BYTES)]
