import { createHash } from 'node:crypto'
import {
  COLLECT_CHECKSUM,
  COMPUTE_CHECKSUM,
  contains,
  type Cursor,
  ENTRY_PREFIX,
  entryBytes,
  EVERYTHING,
  packPairs,
  pagesOf,
  type RangeState,
  RangewaveError,
  type ReplicaChecksum,
  rowBytes,
  rowKeyOf,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Dispatcher } from '../serving/dispatcher.js'

const CHECKSUMS_KEPT_MAX = 4

/** Each replica computes a checksum of all that it holds, at the log position of a `checksum` command. */
export function serveChecksums(
  context: PeerContext,
  replicas: LocalReplicas,
  server: Server,
  dispatcher: Dispatcher,
): void {
  const kept = new WeakMap<Replica, { id: string; sum: Promise<ReplicaChecksum> }[]>()
  const { callTimeoutMs, deferredWorkMs, heartbeatTicks, tickMs } = context.tunables
  // A follower outside the quorum gets the entry late, hears of its commit with a heartbeat, and applies it late.
  const patienceMs = callTimeoutMs + 2 * deferredWorkMs + heartbeatTicks * tickMs

  replicas.on('command', (replica, command) => {
    if (command.type !== 'checksum') return
    const sum = computeChecksum(replica.range.table.scan(EVERYTHING, false), { ...replica.state })
    context.tasks.spawn(() => sum)
    kept.set(replica, [...(kept.get(replica) ?? []), { id: command.id, sum }].slice(-CHECKSUMS_KEPT_MAX))
  })

  dispatcher.onRange(COMPUTE_CHECKSUM, async (primary, { id }) => {
    await primary.submit({ type: 'checksum', id })
    return primary.replica.describe()
  })

  server.handle(COLLECT_CHECKSUM, async ({ id }, { routing }) => {
    const replica = replicas.get(routing?.range ?? '')
    const find = (): Promise<ReplicaChecksum> | undefined =>
      replica && kept.get(replica)?.find((each) => each.id === id)?.sum
    await replica?.changed.until(() => find() !== undefined, patienceMs, context.tasks.signal)
    const sum = find()
    if (!sum) throw new RangewaveError('UNAVAILABLE', 'the replica has not reached that position')
    return sum
  })
}

async function computeChecksum(cursor: Cursor, state: RangeState): Promise<ReplicaChecksum> {
  const hash = createHash('sha256')
  const found = { keys: 0, bytes: 0, outside: 0 }
  for await (const page of pagesOf(cursor)) {
    hash.update(packPairs(page))
    for (const pair of page) {
      const isEntry = pair[0].startsWith(ENTRY_PREFIX)
      const key = isEntry ? pair[0].slice(ENTRY_PREFIX.length) : rowKeyOf(pair)
      if (key === undefined) continue
      if (!isEntry) found.keys++
      found.bytes += (isEntry ? entryBytes : rowBytes)(key, pair[1])
      if (!contains(state, key)) found.outside++
    }
  }
  const faults: string[] = []
  if (found.keys !== state.keys) faults.push(`holds ${found.keys} keys but counts ${state.keys}`)
  if (found.bytes !== state.bytes) faults.push(`holds ${found.bytes} bytes but counts ${state.bytes}`)
  if (found.outside > 0) faults.push(`holds ${found.outside} keys outside its bounds`)
  return { digest: hash.digest('hex'), faults }
}
