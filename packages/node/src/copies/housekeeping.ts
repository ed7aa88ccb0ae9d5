import { type Descriptor, EVERYTHING, LOCATE, NO_SEAT, type Span, withOutbox } from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Copies } from './copies.js'
import type { Copy } from './copy.js'

const PASS_IN_UPKEEPS = 4
const RECLAIM_BYTES_MIN = 256 * 1024

/** Slow chores: old retry records, disk held by deleted rows, and copies that the cluster has moved on from. */
export function keepHouse(core: Core, copies: Copies): void {
  const { tasks, tunables, ports, router } = core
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

  /** Whether ranges that `qualify` own every key of a span. */
  async function isOwned(span: Span, qualify: (owner: Descriptor) => boolean): Promise<boolean> {
    for (let key = span.lo; key < span.hi;) {
      const owner = await router.toKey(LOCATE, { key }, {}, router.within(tunables.callTimeoutMs))
      core.routes.learn(owner)
      if (!qualify(owner)) return false
      key = owner.hi
    }
    return true
  }

  /** The members that this copy knows may all be gone. If its range lives on, the lookup brings proof of removal. */
  async function findBearings(copy: Copy): Promise<void> {
    const { id, state, raft } = copy
    const replaced = await isOwned(
      withOutbox(state, state.giving),
      (owner) => owner.id !== id && owner.epoch > state.epoch,
    )
    copy.superseded = replaced && !state.taking && raft.leaderSeat === NO_SEAT
  }

  /** Once no key lacks an owner, `recover` has no more use for a retired copy. */
  async function dropIfRecovered(copy: Copy): Promise<void> {
    if (await isOwned(EVERYTHING, ({ id }) => !copies.isRetired(id)))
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
