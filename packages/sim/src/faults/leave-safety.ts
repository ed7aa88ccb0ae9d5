import { majorityOf, memberAt, votersOf } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'
import type { Machine } from '../world/machine.js'

/**
 * A leave never gives up a vote that its range needs because of a peer that was already down when the leave was asked
 * for. Gives the function that notes such a request.
 */
export function watchLeaves(cluster: SimCluster, violations: Set<string>): (leaver: Machine) => void {
  /** By leaver: the machines that were down, and how often each had booted. */
  const requests = new Map<string, Map<Machine, number>>()

  cluster.logListeners.push(({ machine, message, fields }) => {
    if (message !== 'removing a replica') return
    const replica = cluster.processOf(machine)?.components?.replicas.get(String(fields.range))
    const membership = replica?.raft.log.latest.membership
    const leaver = membership && memberAt(membership, Number(fields.replicaId))
    const down = leaver?.voter && requests.get(leaver.peer)
    if (!membership || !down) return
    const dead = [...down].filter(([each, boots]) => each.boots === boots).map(([{ peer }]) => peer)
    const left = votersOf(membership).filter((voter) => voter !== leaver)
    if (left.filter(({ peer }) => !dead.includes(peer)).length >= majorityOf(left.length)) return
    violations.add(`the leave of ${leaver.peer} cost range ${String(fields.range)} its majority`)
  })

  return (leaver) => {
    if (requests.has(leaver.peer)) return
    const down = cluster.machines.filter(({ running }) => !running)
    requests.set(leaver.peer, new Map(down.map((machine) => [machine, machine.boots])))
  }
}
