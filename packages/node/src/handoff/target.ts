import { ADOPT, beyond, CLOSED, DONE, HOME_REPLICA_ID, IS_OPEN, RESERVE } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Dispatcher } from '../serving/dispatcher.js'

/**
 * The target's side of handoffs (see source.ts). Waves lock their targets, so a reservation that finds this range
 * handing off is for a join, a leave or a repair, and preempts it.
 */
export function serveHandoffTarget(
  context: PeerContext,
  replicas: LocalReplicas,
  dispatcher: Dispatcher,
  preemptBalancing: (primary: Primary) => void,
): void {
  const { ports, self, routes, router, tunables, tasks } = context

  dispatcher.onRange(RESERVE, async (primary, reserve) => {
    const { replica, state } = primary
    if (state.outgoing) preemptBalancing(primary)
    const unwilling =
      self.intent === 'leaving' && replica.raft.replicaId === HOME_REPLICA_ID && state.incoming?.id !== reserve.id
    const reserved = !unwilling && (await primary.submit({ ...reserve, type: 'reserve' })) === DONE
    if (reserved) ports.log.debug({ range: replica.id, handoff: reserve.id }, 'handoff reservation logged')
    routes.learn(reserve.source)
    return { reserved, target: replica.describe() }
  })

  dispatcher.onRange(ADOPT, async (primary, { piece, load }) => {
    const { replica } = primary
    const adopted = (await primary.submit({ ...piece, type: 'adopt' })) === DONE
    ports.log.debug({ range: replica.id, handoff: piece.id }, adopted ? 'handoff adopted' : 'a piece came again')
    if (adopted) replica.load.add(load)
    if (piece.neighbour) routes.learn(piece.neighbour)
    return replica.describe()
  })

  dispatcher.onRange(CLOSED, async (primary, { id }) => {
    if (primary.state.incoming?.id === id) await primary.submit({ type: 'unreserve', id })
    return {}
  })

  dispatcher.onRead(IS_OPEN, ({ range: { state } }, { id }) => ({
    open: state.outgoing?.id === id || state.incoming?.id === id,
  }))

  /** A reservation never ends by timeout. When no piece has come for a while, the target asks. */
  function watch(primary: Primary): void {
    let seen = ''
    tasks.repeat(2 * tunables.maintenanceMs, primary.signal, async () => {
      const { state, signal } = primary
      const { incoming } = state
      const before = seen
      seen = incoming ? `${incoming.id} ${incoming.sequence}` : ''
      if (!incoming || seen !== before) return
      const call = router.within(tunables.callTimeoutMs, signal)
      const { open } = await router.toKey(IS_OPEN, beyond(state, incoming.side), { id: incoming.id }, call)
      if (open) return
      ports.log.debug({ range: state.id, handoff: incoming.id }, 'a target found its handoff closed')
      await primary.submit({ type: 'unreserve', id: incoming.id })
    })
  }

  replicas.on('primary', watch)
}
