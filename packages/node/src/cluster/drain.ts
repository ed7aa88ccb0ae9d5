import { EVERYTHING, ignoreExpected, isJoining, type Member, RangewaveError, sleep } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import { isOwned } from '../replica/ownership.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import { awaitSafeToLeave } from './leave-check.js'
import { bestSuccessor } from './membership.js'
import { gapsAndOverlaps, survey } from './survey.js'

/** A drain that has made no progress for this many maintenance periods is cancelled. */
const STUCK_PERIODS = 60

/** Before a stop: passes on the lead of each range, so that no client waits for an election. */
export async function transferLeaderships(context: PeerContext, replicas: LocalReplicas): Promise<void> {
  const { self, ports, tunables } = context
  self.intent = 'stopping'
  const deadlineMs = ports.clock.now() + 2 * tunables.electionTicks * tunables.tickMs
  const led = replicas.all().filter(({ raft }) => raft.leader)
  await Promise.all(
    led.map(async (replica) => {
      // Until a successor is heard from, or there is none to be had.
      while (
        (replica.raft.leader || replica.peerAt(replica.raft.leaderId) === undefined) &&
        ports.clock.now() < deadlineMs
      ) {
        const { primary } = replica
        const successor = primary && bestSuccessor(context, primary)
        if (replicas.get(replica.id) !== replica || (primary?.leader.acceptsProposals && successor === undefined))
          return
        if (successor !== undefined) primary?.transferLeadership(successor)
        await replica.changed.wait(tunables.tickMs)
      }
    }),
  )
}

/** Moves every replica off this peer. The ranges' primaries do the work, once gossip tells them that it is leaving. */
export async function drain(context: PeerContext, replicas: LocalReplicas, gossip: Gossip): Promise<void> {
  const { ports, tunables, tasks, store } = context
  // Even a replica that looks superseded may be a vote that its range needs.
  const held = (): Replica[] => [...replicas.held()]
  await gossip.announce()
  if (gossip.live().length === 0) {
    throw new RangewaveError('REFUSED', 'this peer holds the last copy of the data; start another peer first')
  }
  checkNotStopping(context)
  await awaitSafeToLeave(context, STUCK_PERIODS * tunables.maintenanceMs)
  intend(context, 'leaving')
  ports.log.info({ replicas: held().length }, 'leaving')
  const progress = (): string =>
    held()
      .map(({ id, state }) => `${id} ${state.epoch}`)
      .join()
  for (let idle = 0, before = ''; held().length > 0 || (await mayBeMember(context)); before = progress()) {
    await gossip.announce()
    await sleep(ports.clock, tunables.maintenanceMs, tasks.signal)
    idle = progress() === before && !held().some(isFilling) ? idle + 1 : 0
    if (idle < STUCK_PERIODS) continue
    if ((await holdsOnlyObsoleteReplicas(context, replicas)) && !(await mayBeMember(context))) break
    intend(context, 'staying')
    throw new RangewaveError('UNAVAILABLE', 'no other peer could take over, so this one stays; see `rangewave status`')
  }
  await store.synced()
}

/** A peer that was removed from a range before it applied a split is still a member of the other half, with no replica. */
async function mayBeMember(context: PeerContext): Promise<boolean> {
  const mayHaveSplit =
    hasManyRanges(context) || context.cluster.admin.configChanges.some(({ name }) => name === 'policy')
  if (!mayHaveSplit) return false
  const { ranges } = await survey(context)
  const isOwn = ({ peer }: Member): boolean => peer === context.self.peer
  const isUnseen = gapsAndOverlaps(ranges).gaps.length > 0
  return (
    isUnseen || ranges.some(({ best }) => [best, best.range].some(({ membership }) => membership.members.some(isOwn)))
  )
}

/** A stop cannot be cancelled, since the peer is already transferring its leaderships. */
function checkNotStopping({ self }: PeerContext): void {
  if (self.intent === 'stopping') throw new RangewaveError('UNAVAILABLE', 'the peer is stopping')
}

function intend(context: PeerContext, intent: 'leaving' | 'staying'): void {
  checkNotStopping(context)
  context.self.intent = intent
}

/**
 * Whether every replica here is of a range that has ended. Its other members can all go before this peer hears of that.
 */
async function holdsOnlyObsoleteReplicas(context: PeerContext, replicas: LocalReplicas): Promise<boolean> {
  const allIsolated = (): boolean => [...replicas.held()].every(({ isolated }) => isolated)
  const isOthers = ({ id }: { id: string }): boolean => !replicas.get(id)
  return allIsolated() && (await isOwned(context, EVERYTHING, isOthers).catch(ignoreExpected)) === true && allIsolated()
}

/** A learner is taking its snapshot, which for a large range shows no other progress. */
function isFilling({ state, isolated }: Replica): boolean {
  return !isolated && state.membership.members.some(isJoining)
}
