import { edge, opposite, rangeBytesOf, shuffled, SIDES } from '@rangewave/protocol'
import { ledHomesOf } from '../cluster/inventory.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Handoffs } from '../handoff/handoffs.js'
import type { Overlay } from '../overlay/overlay.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import { isSettled } from '../split/splitter.js'

/** In `balanceMs`. */
const PASS_PERIODS = 4
/** A range is cold once it has had under a fiftieth of `loadFloor`, or of its peer's load, for this many passes. */
const COLD_PASSES = 5
const COLD_SHARE = 1 / 50
/** Splits by size leave ranges at least half full. So a peer needs fewer replicas than this for each range's worth of bytes. */
const REPLICAS_PER_FULL_RANGE = 4

/**
 * Under `auto`, hands small cold ranges to a neighbour, one at a time, so that their number stays bounded. An empty one always
 * goes. Others go only while the peer holds too many, since a fold moves rows and the same keys may be hot again.
 */
export function startFolds(context: PeerContext, replicas: LocalReplicas, overlay: Overlay, handoffs: Handoffs): void {
  const { tasks, tunables, settings, ports } = context
  const coldPasses = new WeakMap<Primary, number>()

  function choose(): Primary | undefined {
    const held = replicas.all()
    const homes = ledHomesOf(replicas)
    const loadMax = COLD_SHARE * held.reduce((load, replica) => load + replica.load.rate, tunables.loadFloor)
    for (const home of homes)
      coldPasses.set(home, home.replica.load.rate < loadMax ? (coldPasses.get(home) ?? 0) + 1 : 0)
    const smallBytes = rangeBytesOf(settings) / REPLICAS_PER_FULL_RANGE
    const needed = held.reduce((count, { state }) => count + state.bytes / smallBytes, tunables.replicasKeptMax)
    const bytesMax = held.length > needed ? smallBytes : 0
    const cold = homes.filter((home) => home.state.bytes <= bytesMax && (coldPasses.get(home) ?? 0) >= COLD_PASSES)
    return homes.length > 1 ? cold.filter(isSettled).sort((a, b) => a.state.bytes - b.state.bytes)[0] : undefined
  }

  async function fold(primary: Primary): Promise<void> {
    const { replica, state } = primary
    coldPasses.set(primary, 0)
    for (const side of shuffled(ports.random, SIDES)) {
      const target = overlay.linkRepairOf(replica.id)?.links.get(0, side)
      const source = handoffs.handoffSourceOf(primary)
      if (!target || target.membership.sharesReads || !source.mayBalance) continue
      handoffs.checkVoters(primary, target)
      if (await source.handOff({ target, side, goal: edge(state, opposite(side)), reason: 'fold' })) return
    }
  }

  tasks.repeat(PASS_PERIODS * tunables.balanceMs, tasks.signal, () => {
    const primary = hasManyRanges(context) ? choose() : undefined
    return primary && fold(primary)
  })
}
