import { isEmpty, isRelayed, type PeerReport, majorityOf, sleep, RangewaveError, votersOf } from '@rangewave/protocol'
import { type RangeView, survey } from './survey.js'
import type { PeerContext } from '../context/context.js'

/** Waits until this peer can go without costing a range its majority. Fails, with nothing changed, if time runs out. */
export async function awaitSafeToLeave(context: PeerContext, timeoutMs: number): Promise<void> {
  const { ports, tunables, tasks } = context
  const deadlineMs = ports.clock.now() + timeoutMs
  for (let logged = false; ; logged = true) {
    const obstacle = await findObstacle(context)
    if (obstacle === undefined) return
    if (ports.clock.now() >= deadlineMs) {
      throw new RangewaveError(
        'UNAVAILABLE',
        `${obstacle}, so this peer stays and nothing has changed; start the peers that are down or add one, and try again`,
      )
    }
    if (!logged) ports.log.info({ cause: obstacle }, 'waiting to leave')
    await sleep(ports.clock, tunables.maintenanceMs, tasks.signal)
  }
}

async function findObstacle(context: PeerContext): Promise<string | undefined> {
  const { self } = context
  const { ranges, reports } = await survey(context)
  const staying = [...reports.values()].filter(({ info }) => !info.leaving).map(({ info }) => info.peer)

  function obstacleIn({ best, primary, healthy }: RangeView): string[] {
    const voters = votersOf(best.membership).map(({ peer }) => peer)
    if (!voters.includes(self.peer)) return []
    if (primary === undefined) return [`range ${best.range.id} has no primary`]
    const others = voters.filter((peer) => peer !== self.peer)
    const missing = others.filter((peer) => !healthy.includes(peer))
    const replacements = staying.some((peer) => !voters.includes(peer)) ? 1 : 0
    const left = others.length + replacements
    if (missing.length === 0 || left - missing.length >= majorityOf(left)) return []
    return [`range ${best.range.id} needs this peer's vote while ${missing.join(' and ')} is down or catching up`]
  }

  const needsThisRelay = ({ info }: PeerReport): boolean =>
    isRelayed(info) && !info.leaving && info.reach?.relays.every((relay) => relay === self.peer) === true
  const stranded = isRelayed(self) ? undefined : [...reports.values()].find(needsThisRelay)
  if (stranded) return `peer ${stranded.info.peer} has no other relay, and needs a peer that can be dialled`
  return ranges.filter((range) => !isEmpty(range)).flatMap(obstacleIn)[0]
}
