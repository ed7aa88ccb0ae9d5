import { EVERYTHING, NO_SEAT, withOutbox } from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Copies } from './copies.js'
import type { Copy } from './copy.js'
import { isOwned } from './ownership.js'

const PASS_IN_UPKEEPS = 4
const RECLAIM_BYTES_MIN = 256 * 1024

/** Slow chores: old retry records, disk held by deleted rows, and copies that the cluster has moved on from. */
export function keepHouse(core: Core, copies: Copies): void {
  const { tasks, tunables, ports } = core
  const sizes = new WeakMap<Copy, { peak: number; last: number }>()

  /** Compacts once a copy has lost a quarter of its bytes and has stopped shrinking. */
  function reclaim(copy: Copy): void {
    const { bytes, giving } = copy.state
    const { peak, last } = sizes.get(copy) ?? { peak: bytes, last: bytes }
    const due = !giving && bytes >= last && peak - bytes > Math.max(RECLAIM_BYTES_MIN, peak / 4)
    if (due) core.spaces.compact(copy.journal.record.space)
    sizes.set(copy, { peak: due ? bytes : Math.max(peak, bytes), last: bytes })
  }

  async function expireRetries({ primary, range }: Copy): Promise<void> {
    const throughMs = range.retries.expiryMs(ports.clock.now() - tunables.retryKeepMs, tunables.retryClientsMax)
    if (throughMs !== undefined) await primary?.submit({ type: 'expire', throughMs })
  }

  /** The members that this copy knows may all be gone. If its range lives on, the lookup brings proof of removal. */
  async function findBearings(copy: Copy): Promise<void> {
    const { id, state, raft } = copy
    const replaced = await isOwned(
      core,
      withOutbox(state, state.giving),
      (owner) => owner.id !== id && owner.epoch > state.epoch,
    )
    copy.superseded = replaced && !state.taking && raft.leaderSeat === NO_SEAT
  }

  /** Once no key lacks an owner, `recover` has no more use for a retired copy. */
  async function dropIfRecovered(copy: Copy): Promise<void> {
    if (await isOwned(core, EVERYTHING, ({ id }) => !copies.isRetired(id)))
      core.routes.learn({ ...copy.describe(), ended: true })
  }

  tasks.repeat(PASS_IN_UPKEEPS * tunables.upkeepMs, tasks.signal, () => {
    for (const copy of copies.held()) {
      reclaim(copy)
      if (copies.isRetired(copy.id)) tasks.spawn(() => dropIfRecovered(copy))
      else if (copy.primary) tasks.spawn(() => expireRetries(copy))
      else if (copy.adrift && copy.current) tasks.spawn(() => findBearings(copy))
    }
  })
}
