import { NO_REPLICA_ID, withOutbox } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from './local-replicas.js'
import type { Replica } from './replica.js'
import { isOwned } from './ownership.js'

const PASS_PERIODS = 4

/** Periodic clean-up: old retry records, and replicas of ranges that were replaced. */
export function startHousekeeping(context: PeerContext, replicas: LocalReplicas): void {
  const { tasks, tunables, ports } = context

  async function expireRetries({ primary, range }: Replica): Promise<void> {
    const throughMs = range.retries.expiryMs(ports.clock.now() - tunables.retryKeepMs, tunables.retryClientsMax)
    if (throughMs !== undefined) await primary?.submit({ type: 'expire', throughMs })
  }

  /**
   * Looks up who owns this replica's keys, since every member that it knows may be gone. If its range still exists, the
   * reply proves its removal.
   */
  async function checkSuperseded(replica: Replica): Promise<void> {
    const { id, state, raft } = replica
    const replaced = await isOwned(
      context,
      withOutbox(state, state.outgoing),
      (owner) => owner.id !== id && owner.epoch > state.epoch,
    )
    replica.superseded = replaced && !state.incoming && raft.leaderId === NO_REPLICA_ID
  }

  tasks.repeat(PASS_PERIODS * tunables.maintenanceMs, tasks.signal, () => {
    for (const replica of replicas.held()) {
      if (replica.primary) tasks.spawn(() => expireRetries(replica))
      else if (replica.isolated && replica.current) tasks.spawn(() => checkSuperseded(replica))
    }
  })
}
