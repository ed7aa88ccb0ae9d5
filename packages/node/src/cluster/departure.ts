import { EVERYTHING, ignoreExpected, RangewaveError, sleep } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import { isOwned } from '../copies/ownership.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import { bestSuccessor } from './seats.js'

/** A drain that has made no progress for this many upkeeps is called off. */
const STUCK_IN_UPKEEPS = 60

/** Before a stop: passes on the lead of each range, so that no client waits for an election. */
export async function passLeads(core: Core, copies: Copies): Promise<void> {
  const { self, ports, tunables } = core
  self.intent = 'stopping'
  const deadlineMs = ports.clock.now() + 2 * tunables.electionTicks * tunables.tickMs
  const led = copies.all().filter(({ raft }) => raft.leader)
  await Promise.all(
    led.map(async (copy) => {
      // Until a successor is heard from, or there is none to be had.
      while ((copy.raft.leader || copy.peerAt(copy.raft.leaderSeat) === undefined) && ports.clock.now() < deadlineMs) {
        const { primary } = copy
        const successor = primary && bestSuccessor(core, primary)
        if (copies.get(copy.id) !== copy || (primary?.leader.accepting && successor === undefined)) return
        if (successor !== undefined) primary?.handOver(successor)
        await copy.bell.wait(tunables.tickMs)
      }
    }),
  )
}

/** Gives up everything that this peer holds. The ranges' primaries do the work, once they see its card. */
export async function drain(core: Core, copies: Copies, gossip: Gossip): Promise<void> {
  const { ports, tunables, tasks, store } = core
  // Even a copy that looks superseded may be a vote that its range needs.
  const held = (): Copy[] => [...copies.held()]
  await gossip.announce()
  if (gossip.live().length === 0) {
    throw new RangewaveError('REFUSED', 'this peer holds the last copy of the data; start another peer first')
  }
  intend(core, 'leaving')
  ports.log.info({ copies: held().length }, 'leaving')
  const progress = (): string =>
    held()
      .map(({ id, state }) => `${id} ${state.epoch}`)
      .join()
  for (let idle = 0, before = ''; held().length > 0; before = progress()) {
    await gossip.announce()
    await sleep(ports.clock, tunables.upkeepMs, tasks.signal)
    idle = progress() === before && !held().some(isFilling) ? idle + 1 : 0
    if (idle < STUCK_IN_UPKEEPS) continue
    if (await holdsOnlyRelics(core, copies)) break
    intend(core, 'staying')
    throw new RangewaveError('UNAVAILABLE', 'no other peer could take over, so this one stays; see `rangewave status`')
  }
  await store.synced()
}

/** A stop cannot be called off: the peer would want back the leads that it is passing on. */
function intend({ self }: Core, intent: 'leaving' | 'staying'): void {
  if (self.intent === 'stopping') throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
  self.intent = intent
}

/** The other members of a range can all go for good before this peer hears of its end. Then no key needs that copy. */
async function holdsOnlyRelics(core: Core, copies: Copies): Promise<boolean> {
  const allAdrift = (): boolean => [...copies.held()].every(({ adrift }) => adrift)
  const isOthers = ({ id }: { id: string }): boolean => !copies.get(id)
  return allAdrift() && (await isOwned(core, EVERYTHING, isOthers).catch(ignoreExpected)) === true && allAdrift()
}

/** A learner is taking its snapshot, which for a large range shows no other progress. */
function isFilling({ state, adrift }: Copy): boolean {
  return !adrift && state.membership.members.some(({ voter }) => !voter)
}
