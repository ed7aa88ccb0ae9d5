import { isFresh, LOCATE, NO_SEAT } from '@rangewave/protocol'
import type { Core } from '../core.js'
import type { Copies } from './copies.js'
import type { Copy } from './copy.js'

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

  /** The members that this copy knows may all be gone. If its range lives on, the reply is proof of removal. */
  async function findBearings(copy: Copy): Promise<void> {
    const owner = await core.router.toKey(
      LOCATE,
      { key: copy.state.lo },
      {},
      core.router.within(tunables.callTimeoutMs),
    )
    core.routes.learn(owner)
    if (owner.id !== copy.id && copy.raft.leaderSeat === NO_SEAT)
      copy.superseded = isFresh(copy.state) || owner.epoch > copy.state.epoch
  }

  tasks.repeat(PASS_IN_UPKEEPS * tunables.upkeepMs, tasks.signal, () => {
    for (const copy of copies.all()) {
      reclaim(copy)
      if (copy.primary) tasks.spawn(() => expireRetries(copy))
      else if (copy.adrift) tasks.spawn(() => findBearings(copy))
    }
  })
}
