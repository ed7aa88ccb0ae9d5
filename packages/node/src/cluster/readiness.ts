import { inHandoff, memberAt, NO_REPLICA_ID, sleep } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import { homeOf, homesOf, type Inventory } from './inventory.js'

interface ServiceParts {
  context: PeerContext
  replicas: LocalReplicas
  inventory: Inventory
  gossip: Gossip
}

/** A peer whose disk is full gets no range, and still passes requests on. */
function goesWithoutRange({ context, inventory }: ServiceParts): boolean {
  return hasManyRanges(context) && inventory.isFull()
}

/** Whether every replica here is in touch with a primary, and the one that wants the lead has it. */
export function isInService(parts: ServiceParts): boolean {
  const { replicas, gossip } = parts
  const inTouch = ({ raft, primary }: Replica): boolean =>
    raft.leaderPreference === 'wants' ? primary !== undefined : raft.leaderId !== NO_REPLICA_ID
  const canServe = homeOf(replicas) !== undefined || (goesWithoutRange(parts) && gossip.live().length > 0)
  return canServe && replicas.all().every(inTouch)
}

/**
 * A joiner serves once it has its range. A restarted peer waits only briefly for its ranges, since they may need peers
 * that will not be started until this one is ready.
 */
export async function awaitService(parts: ServiceParts, restarted: boolean): Promise<void> {
  const { context, replicas, gossip } = parts
  const { ports, tunables, tasks, settings } = context
  const until = async (condition: () => boolean, timeoutMs: number): Promise<void> => {
    const deadlineMs = ports.clock.now() + timeoutMs
    while (!condition() && ports.clock.now() < deadlineMs) await sleep(ports.clock, tunables.tickMs / 4, tasks.signal)
  }
  if (restarted) {
    await until(() => isInService(parts), tunables.callTimeoutMs)
    if (replicas.all().some(({ raft }) => raft.leaderId === NO_REPLICA_ID)) {
      ports.log.warn({}, 'a range has no primary yet, and may need other peers to start; see `rangewave status`')
    }
    return
  }

  const hasRange = (): boolean =>
    hasManyRanges(context)
      ? homesOf(replicas).some(({ primary }) => primary) || goesWithoutRange(parts)
      : replicas.all().some((replica) => replica === homeOf(replicas) && !inHandoff(replica.state))
  while (!hasRange()) await replicas.changed.wait(tunables.maintenanceMs, tasks.signal)
  await gossip.announce()
  // While a cluster grows to its number of replicas, every range needs the joiner before it can survive a failure.
  const votes = (): number =>
    replicas.all().filter(({ state, replicaId }) => memberAt(state.membership, replicaId)?.voter).length
  const peers = (): number => 1 + gossip.live().length
  const ranges = (): number =>
    Math.max(peers(), ...gossip.live().map(({ replicaCount }) => (hasManyRanges(context) ? replicaCount : 0)))
  await until(() => peers() > settings.replicas || votes() >= ranges(), 2 * tunables.callTimeoutMs)
}
