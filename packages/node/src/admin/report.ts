import { type PeerReport, type ReplicaReport, REPORT } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Gossip } from '../gossip/gossip.js'
import type { RecentMoves } from '../replica/recent-moves.js'
import type { Overlay } from '../overlay/overlay.js'

/** Tells whoever surveys the cluster what this peer holds. */
export function serveReports(
  context: PeerContext,
  replicas: LocalReplicas,
  gossip: Gossip,
  overlay: Overlay,
  server: Server,
  recentMoves: RecentMoves,
  remarks: () => Pick<PeerReport, 'notes' | 'warnings' | 'arrivedBytes' | 'arrivingPerSecond'>,
): void {
  function reportOf(replica: Replica, forCheck: boolean): ReplicaReport {
    const { keys, bytes, moves, outgoing, incoming, version } = replica.state
    const { lastIndex: lastLogIndex, lastTerm: lastLogTerm } = replica.raft.log
    const links = overlay.linksOf(replica.id).filter(({ level }) => forCheck || level === 0)
    if (forCheck) overlay.linkRepairOf(replica.id)?.repairSoon()
    const role = { range: replica.describe(), replicaId: replica.replicaId, leading: replica.primary !== undefined }
    return {
      ...role,
      keys,
      bytes,
      load: replica.load.rate,
      moves,
      outgoing,
      incoming,
      lastLogIndex,
      lastLogTerm,
      links,
      version,
      membership: replica.raft.log.latest.membership,
      fenced: replica.fenced,
      unhealthy: [...(replica.primary?.leader.progress ?? [])]
        .filter(([replicaId, { healthy }]) => !healthy && replicaId !== replica.replicaId)
        .map(([replicaId]) => replicaId),
    }
  }

  server.handle(REPORT, ({ forCheck }) => ({
    info: gossip.info(),
    served: context.self.served,
    replicas: [...replicas.held()].map((replica) => reportOf(replica, forCheck)),
    contacts: gossip.view.fresh().filter(({ peer }) => !context.rpc.isSuspect(peer)),
    ...remarks(),
    recent: recentMoves.all(),
  }))
}
