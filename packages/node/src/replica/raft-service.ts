import { REPLICA_REMOVED, RAFT } from '@rangewave/protocol'
import type { PeerContext } from '../peer/context.js'
import type { Server } from '../rpc/server.js'
import type { LocalReplicas } from './local-replicas.js'

export function serveRaft(context: PeerContext, replicas: LocalReplicas, server: Server): void {
  server.handle(RAFT, (message, { peer, routing }) => {
    replicas.receive(routing?.range ?? '', message, peer)
    return {}
  })

  server.handle(REPLICA_REMOVED, (proof) => {
    context.routes.learn(proof)
    return {}
  })
}
