import type { Channel, Grant } from '@rangewave/protocol'
import type { Inventory } from '../cluster/inventory.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Server } from '../rpc/server.js'
import { Catalogs } from './catalogs.js'
import { Guard } from './guard.js'
import { serveRevocations } from './revocations.js'
import { Standing } from './standing.js'

/** Has the server guard the channels of scoped tokens, and take revocations. */
export function guardScopedTokens(
  context: PeerContext,
  replicas: LocalReplicas,
  inventory: Inventory,
  gossip: Gossip,
  server: Server,
): Standing {
  const servesAlone = (): boolean => replicas.primaries().length > 0 && inventory.holdsOnlyVoter()
  const standing = new Standing(context, () => gossip.hasMerged || servesAlone())
  const catalogs = new Catalogs(context, replicas)
  server.guardOf = (channel: Channel, grant: Grant) => new Guard(context, standing, catalogs, channel, grant)
  serveRevocations(context, gossip, server)
  return standing
}
