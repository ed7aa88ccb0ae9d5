import {
  type Card,
  HOME_SEAT,
  isEmpty,
  type Member,
  OFFER_SEAT,
  planSeats,
  type Progress,
  type Seat,
  shuffled,
  jittered,
} from '@rangewave/protocol'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'

/** A learner may be busy with its snapshot for this many election timeouts before it is given up. */
const LEARNER_PATIENCE = 4

/** Keeps one range's group whole and well placed, and its lead at home, for as long as this peer is its primary. */
export function keepSeats(core: Core, gossip: Gossip, primary: Primary): void {
  const { ports, tunables, settings, self, rpc, tasks } = core
  const { copy, leader, signal } = primary
  let unevenSinceMs = Infinity

  /** Returns whether it changed something, so that the next step may follow at once. */
  async function step(): Promise<boolean> {
    const successor = self.intent === 'staying' ? homeIfBack(core, primary) : bestSuccessor(core, primary)
    const keepsHome = self.intent === 'leaving' && copy.raft.seat === HOME_SEAT
    if (successor !== undefined && !keepsHome) primary.handOver(successor)
    // A range that is giving all its keys away needs no new copies.
    if (!leader.canChangeMembership || (primary.state.giving && isEmpty(primary.state))) return false

    const seats = copy.raft.log.latest.membership.members.map((member) => seatOf(core, gossip, primary, member))
    const outsiders = gossip.live().filter(({ peer }) => !seats.some((seat) => seat.peer === peer))
    const plan = planSeats(seats, shuffled(ports.random, outsiders), settings.replicas, copy.raft.seat)
    const evening = plan?.type === 'add' && plan.evening
    unevenSinceMs = evening ? Math.min(unevenSinceMs, ports.clock.now()) : Infinity
    if (!plan || (evening && ports.clock.now() - unevenSinceMs < tunables.seatPatienceMs)) return false
    if (plan.type === 'add') return offer(plan.card)
    ports.log.info(
      { range: copy.id, seat: plan.seat },
      plan.type === 'remove' ? 'removing a seat' : 'promoting a learner',
    )
    await primary.changeMembership(plan)
    return true
  }

  /** The peer refuses if it has taken other seats since its card was written. */
  async function offer({ peer, copies }: Card): Promise<boolean> {
    const { accepted, card } = await rpc.call(peer, OFFER_SEAT, { range: copy.id, copiesMax: copies })
    gossip.take(card)
    if (!accepted) return card.copies !== copies
    const { address, incarnation, zone } = card
    ports.log.info({ range: copy.id, peer }, 'adding a learner')
    await primary.changeMembership({ type: 'add', learner: { peer, address, incarnation, zone } })
    return true
  }

  let again = false
  tasks.loop(
    signal,
    async () => {
      again = false
      again = await step()
    },
    async () => {
      if (again) return
      const learning = copy.raft.log.latest.membership.members.some(({ voter }) => !voter)
      await (learning ? copy.bell : gossip.bell).wait(tasks.onBeat(jittered(ports.random, tunables.upkeepMs)), signal)
    },
  )
}

function seatOf(core: Core, gossip: Gossip, primary: Primary, member: Member): Seat {
  const own = member.seat === primary.copy.raft.seat
  const card = own ? undefined : gossip.view.get(member.peer)
  const progress = primary.leader.progress.get(member.seat)
  return {
    ...member,
    zone: own ? core.self.zone : (card?.zone ?? member.zone),
    health: own ? 'up' : healthOf(core, primary, member),
    caughtUp: progress !== undefined && isCaughtUp(core, primary, progress),
    leaving: card?.leaving ?? false,
    copies: card?.copies,
  }
}

/** Silence is counted in this primary's own ticks, so time that the whole cluster spent down does not count. */
export function healthOf({ tunables, settings }: Core, { leader }: Primary, { seat, voter }: Member): Seat['health'] {
  const { silentTicks = 0, matchIndex = 0 } = leader.progress.get(seat) ?? {}
  if (!voter) return silentTicks < LEARNER_PATIENCE * tunables.electionTicks ? 'up' : 'quiet'
  if (silentTicks < tunables.electionTicks) return matchIndex >= leader.firstIndex ? 'up' : 'quiet'
  return silentTicks * tunables.tickMs >= settings.repairAfterMs ? 'lost' : 'quiet'
}

function isCaughtUp({ tunables }: Core, { copy }: Primary, { mode, matchIndex, silentTicks }: Progress): boolean {
  const { log } = copy.raft
  const near = matchIndex >= log.base.index && log.bytesBetween(matchIndex, log.lastIndex) <= tunables.inflightBytesMax
  return mode === 'streaming' && near && silentTicks <= 2 * tunables.heartbeatTicks
}

function homeIfBack(core: Core, primary: Primary): number | undefined {
  const home = primary.leader.progress.get(HOME_SEAT)
  return home?.appetite === 'wants' && isCaughtUp(core, primary, home) ? HOME_SEAT : undefined
}

/** The willing voter with the longest log. */
export function bestSuccessor(core: Core, primary: Primary): number | undefined {
  const { raft } = primary.copy
  const willing = raft.log.latest.membership.members.flatMap(({ seat, voter, peer }) => {
    const progress = primary.leader.progress.get(seat)
    const able = voter && seat !== raft.seat && progress && isCaughtUp(core, primary, progress)
    return able && progress.appetite !== 'declines' && !core.rpc.isSuspect(peer) ? [{ seat, ...progress }] : []
  })
  return willing.sort((a, b) => b.matchIndex - a.matchIndex || a.seat - b.seat)[0]?.seat
}
