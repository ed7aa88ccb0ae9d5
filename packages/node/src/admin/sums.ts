import { createHash } from 'node:crypto'
import {
  contains,
  type Cursor,
  EVERYTHING,
  MARK_SUM,
  packPairs,
  pagesOf,
  type RangeState,
  RangewaveError,
  READ_SUM,
  rowBytes,
  rowKeyOf,
  type Sum,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Dispatcher } from '../serving/dispatcher.js'

const SUMS_KEPT_MAX = 4

/** Each copy sums up all that it holds at the log position of a `checksum` command. */
export function serveSums(core: Core, copies: Copies, server: Server, dispatcher: Dispatcher): void {
  const kept = new WeakMap<Copy, { id: string; sum: Promise<Sum> }[]>()
  const { callTimeoutMs, spareLagMs, heartbeatTicks, tickMs } = core.tunables
  // A spare copy gets the entry late, hears of its commit with a heartbeat, and applies it late.
  const patienceMs = callTimeoutMs + 2 * spareLagMs + heartbeatTicks * tickMs

  copies.on('command', (copy, command) => {
    if (command.type !== 'checksum') return
    const sum = sumUp(copy.range.table.scan(EVERYTHING, false), { ...copy.state })
    core.tasks.spawn(() => sum)
    kept.set(copy, [...(kept.get(copy) ?? []), { id: command.id, sum }].slice(-SUMS_KEPT_MAX))
  })

  dispatcher.onRange(MARK_SUM, async (primary, { id }) => {
    await primary.submit({ type: 'checksum', id })
    return primary.copy.describe()
  })

  server.handle(READ_SUM, async ({ id }, { heading }) => {
    const copy = copies.get(heading?.range ?? '')
    const find = (): Promise<Sum> | undefined => copy && kept.get(copy)?.find((each) => each.id === id)?.sum
    await copy?.bell.until(() => find() !== undefined, patienceMs, core.tasks.signal)
    const sum = find()
    if (!sum) throw new RangewaveError('UNAVAILABLE', 'the copy has not reached that position')
    return sum
  })
}

async function sumUp(cursor: Cursor, state: RangeState): Promise<Sum> {
  const hash = createHash('sha256')
  const found = { keys: 0, bytes: 0, outside: 0 }
  for await (const page of pagesOf(cursor)) {
    hash.update(packPairs(page))
    for (const pair of page) {
      const key = rowKeyOf(pair)
      if (key === undefined) continue
      found.keys++
      found.bytes += rowBytes(key, pair[1])
      if (!contains(state, key)) found.outside++
    }
  }
  const faults: string[] = []
  if (found.keys !== state.keys) faults.push(`holds ${found.keys} keys but counts ${state.keys}`)
  if (found.bytes !== state.bytes) faults.push(`holds ${found.bytes} bytes but counts ${state.bytes}`)
  if (found.outside > 0) faults.push(`holds ${found.outside} keys outside its bounds`)
  return { digest: hash.digest('hex'), faults }
}
