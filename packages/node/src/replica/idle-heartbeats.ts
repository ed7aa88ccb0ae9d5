/**
 * The heartbeats of idle ranges, as one call for each peer.
 *
 * 1. A leader whose members have all answered a heartbeat for its whole log has nothing new to say. At each beat it adds a
 *    claim about each member to the call for that member's peer.
 * 2. A member of which the claim holds counts it as word from its leader.
 * 3. The reply lists the other claims. Their leaders send heartbeats at once, as do those that get no reply by the next beat.
 *
 * Invariant: an idle heartbeat only restarts timers. It commits nothing, and confirms no read.
 */
import { type IdleMember, ignoreExpected, IDLE_HEARTBEATS } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

export interface IdleLeader {
  /** Called with the member's answer, if one comes. */
  answered(claim: IdleMember, holds: boolean): void
}

export class IdleHeartbeats {
  private byPeer = new Map<string, { members: IdleMember[]; leaders: IdleLeader[] }>()

  constructor(private readonly context: PeerContext) {}

  add(peer: string, claim: IdleMember, leader: IdleLeader): void {
    let gathered = this.byPeer.get(peer)
    if (!gathered) this.byPeer.set(peer, (gathered = { members: [], leaders: [] }))
    gathered.members.push(claim)
    gathered.leaders.push(leader)
  }

  send(): void {
    if (this.byPeer.size === 0) return
    const { rpc, tasks } = this.context
    for (const [peer, { members, leaders }] of this.byPeer) {
      tasks.spawn(async () => {
        const reply = await rpc.callUrgently(peer, IDLE_HEARTBEATS, { members }).catch(ignoreExpected)
        if (!reply) return
        const denied = new Set(reply.denied)
        members.forEach((claim, index) => leaders[index]?.answered(claim, !denied.has(index)))
      })
    }
    this.byPeer = new Map()
  }
}
