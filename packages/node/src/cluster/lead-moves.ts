import {
  homeIdOf,
  ignoreExpected,
  type Member,
  memberAt,
  memberToReplace,
  type PeerInfo,
  type Purpose,
  RangewaveError,
  sleep,
  votersOf,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { RecentMoves } from '../replica/recent-moves.js'
import type { RunChore } from '../replica/chores.js'
import type { Primary } from '../replica/primary.js'
import { isCaughtUp, rehome } from './membership.js'
import { addLearner } from './offers.js'

/** How many maintenance periods a move waits for a peer that is receiving enough. */
const BUSY_PERIODS_MAX = 20

/** Moves a range's lead, or one of its replicas, to a chosen peer. A failover leaves a move to the next primary's upkeep. */
export class LeadMoves {
  constructor(
    private readonly context: PeerContext,
    private readonly gossip: Gossip,
    private readonly recentMoves: RecentMoves,
    private readonly keepMembership: RunChore,
  ) {}

  /** Makes a peer the range's home. One that lacks the rows first gets a copy. With no `purpose`, it counts as no move. */
  async giveLead(primary: Primary, to: PeerInfo, purpose?: Purpose): Promise<void> {
    const { self, settings } = this.context
    const { replica, state } = primary
    await this.until(primary, () => primary.leader.canChangeMembership)
    const voters = votersOf(state.membership)
    const own = memberAt(state.membership, replica.raft.replicaId)
    if (purpose && voters.some(({ peer }) => peer === to.peer)) {
      await primary.submit({ type: 'countPass' })
      this.recentMoves.note('lead', { ...state, keys: 0, bytes: 0 }, self.peer, to.peer)
    } else if (!memberOn(primary, to.peer)) {
      const replaces = own && voters.length >= settings.replicas ? memberToReplace(voters, own, to.zone) : undefined
      await this.addCopy(primary, to, purpose, replaces)
    }
    const isReady = ({ voter, replicaId }: Member): boolean => {
      const progress = primary.leader.progress.get(replicaId)
      return voter && !!progress && isCaughtUp(this.context, primary, progress) && primary.leader.canChangeMembership
    }
    const heir = await this.awaitMember(primary, to.peer, isReady)
    if (heir && homeIdOf(state.membership) !== heir.replicaId) await rehome(this.context, primary, heir.replicaId)
    await this.until(primary, () => false).catch(ignoreExpected)
  }

  async moveFollower(primary: Primary, follower: Member, to: PeerInfo): Promise<void> {
    await this.addCopy(primary, to, 'copy', follower)
    await this.awaitMember(primary, to.peer, ({ voter }) => voter)
  }

  async addCopy(primary: Primary, to: PeerInfo, purpose: Purpose | undefined, replaces?: Member): Promise<void> {
    const { context, gossip } = this
    const { ports, tunables, self } = context
    for (let periods = 0; ; periods++) {
      const isFree = !memberOn(primary, to.peer) && periods < BUSY_PERIODS_MAX
      const role = { purpose, replaces: replaces?.replicaId }
      const outcome = isFree ? await addLearner(context, gossip, primary, to, role) : 'refused'
      if (outcome === 'added') break
      if (outcome !== 'busy') throw new RangewaveError('REFUSED', `peer ${to.peer} does not take the replica`)
      await sleep(ports.clock, tunables.maintenanceMs, primary.signal)
    }
    if (purpose) this.recentMoves.note('copy', primary.state, replaces?.peer ?? self.peer, to.peer)
    this.keepMembership(primary)
  }

  /** A snapshot may take long, and the upkeep removes a learner that is silent. Undefined means that the lead has gone. */
  private async awaitMember(
    primary: Primary,
    peer: string,
    isReady: (member: Member) => boolean,
  ): Promise<Member | undefined> {
    const { replica, signal } = primary
    for (let member; !signal.aborted; await replica.changed.wait(this.context.tunables.maintenanceMs)) {
      member = memberOn(primary, peer)
      const silentTicks = member && primary.leader.progress.get(member.replicaId)?.silentTicks
      if (member && isReady(member)) return member
      if (
        !member ||
        member.purpose === 'reads' ||
        (member.voter && (silentTicks ?? 0) > this.context.tunables.electionTicks)
      ) {
        throw new RangewaveError('UNAVAILABLE', `peer ${peer} did not catch up`)
      }
    }
    return undefined
  }

  /** Waits until the condition holds or the lead has gone, for at most two election timeouts. */
  private async until({ replica, signal }: Primary, condition: () => boolean): Promise<void> {
    const { electionTicks, tickMs } = this.context.tunables
    await replica.changed.until(condition, 2 * electionTicks * tickMs, signal)
  }
}

function memberOn({ replica }: Primary, peer: string): Member | undefined {
  return replica.raft.log.latest.membership.members.find((member) => member.peer === peer)
}
