import { inHandoff, isEmpty, LEVEL_2, sleep, WEIGHT_DRIFTED } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Server } from '../rpc/server.js'
import type { Overlay } from './overlay.js'

/** Keeps the weights on this peer's links fresh (protocol's overlay/weights.ts), at a pace that all of its ranges share. */
export function refreshWeights(context: PeerContext, replicas: LocalReplicas, overlay: Overlay, server: Server): void {
  const { rpc, cluster, ports, tunables, tasks } = context
  if (tunables.weightWalksPerSecond === 0) return
  /** By range id, in the order in which they became so. */
  const outdated = new Set<string>()
  let isWalking = false

  function markOutdated(id: string): void {
    if (!overlay.linkRepairOf(id)) return
    outdated.add(id)
    if (isWalking) return
    isWalking = true
    tasks.spawn(() => walkOutdated().finally(() => (isWalking = false)))
  }

  async function walkOutdated(): Promise<void> {
    for (const id of outdated) {
      outdated.delete(id)
      // A walk that meets a range which is down must not hold up the others.
      tasks.spawn(async () => {
        await overlay.linkRepairOf(id)?.reweigh()
        tellReaders(id)
      })
      await sleep(ports.clock, 1000 / tunables.weightWalksPerSecond, tasks.signal)
    }
  }

  function tellReaders(id: string): void {
    for (const reader of overlay.linkRepairOf(id)?.weights.takeOutdated() ?? []) {
      const { primary } = context.routes.cache.find({ key: reader.lo })?.range ?? reader
      rpc.notify(primary || reader.primary, WEIGHT_DRIFTED, {}, { range: reader.id, visited: [] })
    }
  }

  server.handle(WEIGHT_DRIFTED, (_, { routing }) => {
    markOutdated(routing?.range ?? '')
    return {}
  })

  replicas.chores.add(({ replica, state }) => {
    if (cluster.level < LEVEL_2 || isEmpty(state)) return undefined
    if (overlay.linkRepairOf(replica.id)?.weights.isCurrent === false && !inHandoff(state)) markOutdated(replica.id)
    tellReaders(replica.id)
    return undefined
  })
}
