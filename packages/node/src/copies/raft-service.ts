import { DISMISS, RAFT } from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Copies } from './copies.js'

export function serveRaft(core: Core, copies: Copies, server: Server): void {
  server.handle(RAFT, (message, { peer, heading }) => {
    copies.receive(heading?.range ?? '', message, peer)
    return {}
  })

  server.handle(DISMISS, (proof) => {
    core.routes.learn(proof)
    return {}
  })
}
