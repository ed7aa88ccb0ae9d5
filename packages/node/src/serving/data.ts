import {
  BLOCKED,
  checkKey,
  checkMutations,
  FORGOTTEN,
  GET,
  hasTtl,
  type Infer,
  intersect,
  livenessOf,
  LOCATE,
  lockSpansOf,
  MOVED,
  packPairs,
  type Position,
  reachedBy,
  readSome,
  SCAN,
  spanOfKey,
  unpackMutations,
  WRITE,
  type Values,
} from '@rangewave/protocol'
import type { ReplicaView } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import { Limiter } from '../rpc/limiter.js'
import { withEntries } from '../upkeep/upkeep.js'
import type { Dispatcher } from './dispatcher.js'
import {
  checkTicket,
  checkUpgraded,
  countServed,
  keyItself,
  keyOfMutation,
  keyOfPair,
  malformed,
  rowForReply,
  spanAhead,
  withoutValue,
  writeReply,
} from './requests.js'
import { lockQueueOf } from './lock-queue.js'

const PAGES_IN_FLIGHT_MAX = 128

const FOLLOWING_MAX = 256

/** Clients' reads and writes. */
export function serveData(context: PeerContext, dispatcher: Dispatcher): void {
  const { tunables } = context
  const pages = new Limiter(PAGES_IN_FLIGHT_MAX, 'scans')

  dispatcher.onRead(LOCATE, (replica, { end }) => {
    if (end === undefined) return replica.describe()
    const routes = context.routes.cache.within({ lo: replica.range.state.hi, hi: end }, FOLLOWING_MAX)
    return { ...replica.describe(), following: { ranges: routes.map(({ range }) => range) } }
  })

  dispatcher.onRead(GET, get, (_, position) => spanOfKey(position))

  dispatcher.onRead(SCAN, scan, spanAhead)

  function get(
    replica: ReplicaView,
    { withTtl }: Infer<typeof GET.input>,
    { key, below }: Position,
  ): Infer<typeof GET.output> | Promise<Infer<typeof GET.output>> {
    checkKey(key)
    if (below) throw malformed('a get is addressed to its key')
    countServed(context, replica, [key], keyItself)
    const isLive = livenessOf(replica.range)
    const reply = ([row]: Values): Infer<typeof GET.output> => ({
      row: row && isLive(key, row) ? rowForReply(replica, row, withTtl) : undefined,
    })
    const found = replica.range.rows.getMany([key], Infinity)
    return found instanceof Promise ? found.then(reply) : reply(found)
  }

  dispatcher.onChange(WRITE, async (primary, write, to) => {
    const mutations = unpackMutations(write.mutations)
    checkMutations(mutations)
    if (mutations.some(hasTtl)) checkUpgraded(context)
    checkTicket(context, write)
    if (mutations[0]?.key !== to.key) throw malformed('a write is addressed to its first key')
    const { client, slot, sequence, stampMs } = write
    // On a slow disk every attempt may outlast the client's patience, so a retry must not need a sync of its own.
    const earlier = primary.replica.range.retries.recall(write)
    if (typeof earlier === 'number') return { result: earlier }
    const result = await withEntries(
      context,
      primary,
      { ticket: write, mutations, kind: 'atomic' },
      async (indexed) => {
        const command = { type: 'write', client, slot, sequence, stampMs, mutations: write.mutations, indexed } as const
        // Most writes are small and meet no lock, so they skip the queue. A large one must not be logged in vain, or twice.
        const first = write.mutations.length > tunables.resendBytesMax ? BLOCKED : await primary.submit(command)
        if (first !== BLOCKED) return first
        return lockQueueOf(context, primary).submit(
          command,
          lockSpansOf({ writes: mutations, reads: [], spans: [] }),
          to,
        )
      },
    )
    if (result === MOVED || result === FORGOTTEN) return writeReply(context, primary, result)
    if (result >= 0 || mutations.length === 1) countServed(context, primary.replica, mutations, keyOfMutation)
    return { result }
  })

  async function scan(
    replica: ReplicaView,
    { end, limit, keysOnly, withTtl }: Infer<typeof SCAN.input>,
    from: Position,
  ): Promise<Infer<typeof SCAN.output>> {
    const { key, below: reverse = false } = from
    if (!(limit >= 1) || (reverse ? end >= key : end <= key)) throw malformed('a scan has room for a row')
    const span = intersect(replica.range.state, spanAhead({ end }, from))
    const { pairs, last } = await pages.run(() =>
      readSome(
        replica.range.rows.scan(span, reverse),
        Math.floor(limit),
        tunables.pageBytesMax,
        livenessOf(replica.range),
      ),
    )
    countServed(context, replica, pairs, keyOfPair)
    if (replica.range.state.expiring) for (const pair of pairs) pair[1] = rowForReply(replica, pair[1], withTtl)
    const reached = reachedBy(last, span, reverse)
    return { rows: packPairs(keysOnly ? pairs.map(withoutValue) : pairs), reached }
  }
}
