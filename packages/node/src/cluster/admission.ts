import { GOSSIP, LEVEL_1, type Protocol, RangewaveError, type Request, SETTINGS } from '@rangewave/protocol'
import type { Gossip } from '../gossip/gossip.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'

/** Clients and the command line speak these, and state no generation. */
const CLIENT_PROTOCOLS: readonly Protocol[] = ['data', 'admin']

/**
 * Keeps two kinds of peer from taking part: one that is too old for the cluster level, and one that knows of other
 * recoveries than this peer. The second kind is told at once, so a range that `recover` gave up stops on contact.
 */
export function admitPeers(context: PeerContext, gossip: Gossip, server: Server): void {
  const { cluster, rpc, self, tasks } = context
  const telling = new Set<string>()

  function tell(peer: string): void {
    if (telling.has(peer)) return
    telling.add(peer)
    tasks.spawn(() => gossip.exchangeWith([peer]).finally(() => telling.delete(peer)))
  }

  rpc.clusterLevel = cluster.level
  cluster.onChange(() => {
    rpc.generation = cluster.generation
    rpc.clusterLevel = cluster.level
  })

  server.admit = ({ generation, method }: Request, { peer, protocol, role }) => {
    if (generation === undefined) {
      if (cluster.level === LEVEL_1 || CLIENT_PROTOCOLS.includes(protocol)) return
      throw new RangewaveError('UNAUTHORIZED', 'the cluster was upgraded past this release; upgrade this peer too')
    }
    if (generation === cluster.generation || method === GOSSIP.name || method === SETTINGS.name) return
    if (peer === self.peer || role !== 'peer') return
    tell(peer)
    throw new RangewaveError('UNAVAILABLE', 'the two peers have not heard of the same recoveries yet')
  }
}
