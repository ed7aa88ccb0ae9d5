import { edge, HOME_SEAT, inHandoff, isEmpty, memberAt, opposite, shuffled, SIDES } from '@rangewave/protocol'
import { homeOf } from '../cluster/holdings.js'
import { healthOf } from '../cluster/seats.js'
import type { Copies } from '../copies/copies.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Overlay } from '../overlay/overlay.js'
import type { Handoffs } from './handoffs.js'

/** A range that no peer calls home goes to a neighbour: its maker is lost, is leaving, or has a larger one. */
export function mergeStrays(core: Core, copies: Copies, gossip: Gossip, overlay: Overlay, handoffs: Handoffs): void {
  function isStray(primary: Primary): boolean {
    const { copy, state } = primary
    if (copy.raft.seat === HOME_SEAT) return core.self.intent === 'leaving' || homeOf(copies) !== copy
    const home = memberAt(state.membership, HOME_SEAT)
    return !home || healthOf(core, primary, home) === 'lost'
  }

  async function merge(primary: Primary): Promise<void> {
    const { state, copy } = primary
    if (isEmpty(state) || inHandoff(state) || !isStray(primary)) return
    const neighbours = shuffled(core.ports.random, SIDES).flatMap((side) => {
      const target = overlay.menderOf(copy.id)?.links.get(0, side)
      return target ? [{ side, target, bytes: gossip.view.get(target.primary)?.bytes ?? 0 }] : []
    })
    for (const { side, target } of neighbours.sort((a, b) => a.bytes - b.bytes)) {
      const gift = { target, side, goal: edge(state, opposite(side)), reason: 'leave' } as const
      if (await handoffs.giverOf(primary).give(gift)) return
    }
    overlay.menderOf(copy.id)?.nudge()
  }

  copies.on('primary', (primary) => core.tasks.repeat(core.tunables.upkeepMs, primary.signal, () => merge(primary)))
}
