import { LEVEL_MAX, levelOf, type PeerInfo, sleep } from '@rangewave/protocol'
import { gapsAndOverlaps, survey } from './survey.js'
import type { Gossip } from '../gossip/gossip.js'
import type { PeerContext } from '../context/context.js'

const SURVEY_IN_GOSSIPS = 5

/**
 * Raises the cluster level once every member of every range has answered that it knows the new one. An older peer that
 * joins in that very moment cannot go wrong: it stops at the first command that it does not know.
 */
export function raiseLevelWhenUpgraded(context: PeerContext, gossip: Gossip): void {
  const { cluster, ports, tasks, tunables } = context
  const isUpgraded = (info: PeerInfo): boolean => levelOf(info) >= LEVEL_MAX

  async function allUpgraded(): Promise<boolean> {
    const { reports, down, ranges } = await survey(context)
    const whole = down.length === 0 && gapsAndOverlaps(ranges).gaps.length === 0
    return whole && [...reports.values()].every(({ info }) => isUpgraded(info))
  }

  tasks.spawn(async () => {
    while (cluster.level < LEVEL_MAX) {
      await sleep(ports.clock, SURVEY_IN_GOSSIPS * tunables.gossipMs, tasks.signal)
      if (cluster.level >= LEVEL_MAX || !gossip.view.fresh().every(isUpgraded) || !(await allUpgraded())) continue
      ports.log.info({ clusterLevel: LEVEL_MAX }, 'every peer is upgraded, so older ones are now refused')
      cluster.merge({ level: LEVEL_MAX })
      await gossip.announce()
    }
  })
}
