import { CHECK, HELLO, LEAVE, PAUSE, STATUS } from '@rangewave/protocol'
import { drain } from '../cluster/departure.js'
import type { Copies } from '../copies/copies.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Gossip } from '../gossip/gossip.js'
import { checkCluster } from './check.js'
import { clusterStatus } from './status.js'
import { survey } from './survey.js'

/** What a client or an operator asks of the one peer that it is connected to. */
export function serveOperations(core: Core, copies: Copies, gossip: Gossip, server: Server, onLeft: () => void): void {
  const { self, ports, store, tunables } = core
  let draining: Promise<void> | undefined

  server.handle(HELLO, () => ({
    nowMs: ports.clock.now(),
    contacts: [self, ...gossip.live().slice(0, tunables.cardsSentMax)],
  }))

  server.handle(STATUS, () => clusterStatus(core, gossip))

  server.handle(CHECK, () => checkCluster(core))

  server.handle(LEAVE, async () => {
    await (draining ??= drain(core, copies, gossip).finally(() => (draining = undefined)))
    onLeft()
    return { peer: self.peer }
  })

  server.handle(PAUSE, async ({ paused }) => {
    const peers = [...(await survey(core)).reports.keys()]
    // The first exchange brings any later order that this peer has missed, which the new one must outrank.
    await gossip.tell(peers)
    gossip.order({ paused, pauseSerial: gossip.orders.pauseSerial + 1, retired: [] })
    await Promise.all([store.synced(), gossip.tell(peers)])
    return {}
  })
}
