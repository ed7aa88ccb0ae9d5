import { IDLE_HEARTBEATS, RAFT, RAFT_BATCH, RaftMessage, RANGE_FENCED, REPLICA_REMOVED } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import { isKnown } from './fencing.js'
import type { LocalReplicas } from './local-replicas.js'

export function serveRaft(context: PeerContext, replicas: LocalReplicas, server: Server): void {
  server.handle(RAFT, (message, { peer, routing }) => {
    replicas.receive(routing?.range ?? '', message, peer)
    return {}
  })

  server.handle(RAFT_BATCH, ({ messages }, { peer }) => {
    for (const { range, message, inheritedAt } of messages) {
      replicas.receive(range, RaftMessage.decode(message), peer, inheritedAt)
    }
    return {}
  })

  server.handle(IDLE_HEARTBEATS, ({ members }, { peer }) => {
    context.rpc.watch(peer, IDLE_HEARTBEATS.protocol)
    const denied: number[] = []
    members.forEach((claim, index) => replicas.get(claim.range)?.onIdleHeartbeat(claim) || denied.push(index))
    return { denied }
  })

  server.handle(RANGE_FENCED, ({ range, generation }) => {
    const replica = replicas.get(range)
    if (replica && isKnown(generation, context.cluster.admin)) replicas.fence(replica, generation)
    return {}
  })

  server.handle(REPLICA_REMOVED, (proof) => {
    context.routes.learn(proof)
    return {}
  })
}
