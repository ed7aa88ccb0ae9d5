import { CHECK, HELLO, LEAVE, PAUSE, STATUS } from '@rangewave/protocol'
import { drain } from '../cluster/drain.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Gossip } from '../gossip/gossip.js'
import { checkCluster } from './check.js'
import { serveConfig } from './config.js'
import { clusterStatus } from './status.js'
import { survey } from '../cluster/survey.js'

/** What a client or an operator asks of the one peer that it is connected to. */
export function serveOperations(
  context: PeerContext,
  replicas: LocalReplicas,
  gossip: Gossip,
  server: Server,
  onLeft: () => void,
): void {
  const { self, ports, store, tunables } = context
  let draining: Promise<void> | undefined

  server.handle(HELLO, () => ({
    nowMs: ports.clock.now(),
    clusterLevel: context.cluster.level,
    contacts: [self, ...gossip.live().slice(0, tunables.peerInfosSentMax)],
  }))

  server.handle(STATUS, () => clusterStatus(context))

  server.handle(CHECK, () => checkCluster(context))

  serveConfig(context, gossip, server)

  server.handle(LEAVE, async () => {
    await (draining ??= drain(context, replicas, gossip).finally(() => (draining = undefined)))
    onLeft()
    return { peer: self.peer }
  })

  server.handle(PAUSE, async ({ paused }) => {
    const peers = [...(await survey(context)).reports.keys()]
    // The first exchange brings any pause or resumption that this peer has missed, which the new serial must exceed.
    await gossip.exchangeWith(peers)
    context.cluster.merge({ paused, pauseSerial: context.cluster.admin.pauseSerial + 1 })
    await Promise.all([store.synced(), gossip.exchangeWith(peers)])
    return {}
  })
}
