import { HOME_SEAT, inHandoff, memberAt, NO_SEAT, sleep } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import { homeOf } from './holdings.js'

/** Whether every copy here is in touch with a primary, and the home range is led from here. */
export function isInService(copies: Copies): boolean {
  const inTouch = ({ raft, seat, primary }: Copy): boolean =>
    seat === HOME_SEAT ? primary !== undefined : raft.leaderSeat !== NO_SEAT
  return homeOf(copies) !== undefined && copies.all().every(inTouch)
}

/**
 * A newcomer serves once it has its range. A restarted peer waits only briefly for its ranges, since they
 * may need peers that will not be started until this one is ready.
 */
export async function awaitService(core: Core, copies: Copies, gossip: Gossip, restarted: boolean): Promise<void> {
  const { ports, tunables, tasks, settings } = core
  const until = async (condition: () => boolean, timeoutMs: number): Promise<void> => {
    const deadlineMs = ports.clock.now() + timeoutMs
    while (!condition() && ports.clock.now() < deadlineMs) await sleep(ports.clock, tunables.tickMs / 4, tasks.signal)
  }
  if (restarted) {
    await until(() => isInService(copies), tunables.callTimeoutMs)
    if (copies.all().some(({ raft }) => raft.leaderSeat === NO_SEAT)) {
      ports.log.warn({}, 'a range has no primary yet, and may need other peers to start; see `rangewave status`')
    }
    return
  }

  const hasRange = (): boolean => copies.all().some((copy) => copy === homeOf(copies) && !inHandoff(copy.state))
  while (!hasRange()) await copies.bell.wait(tunables.upkeepMs, tasks.signal)
  await gossip.announce()
  // While a cluster grows to its number of replicas, every range needs the newcomer before it can take a failure.
  const votes = (): number => copies.all().filter(({ state, seat }) => memberAt(state.membership, seat)?.voter).length
  const peers = (): number => 1 + gossip.live().length
  await until(() => peers() > settings.replicas || votes() >= peers(), 2 * tunables.callTimeoutMs)
}
