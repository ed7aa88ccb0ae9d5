import { ADOPT, beyond, CLOSED, DONE, type IncomingHandoff, IS_OPEN, RESERVE } from '@rangewave/protocol'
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
  const { ports, self, routes, router, tunables } = context

  dispatcher.onRange(RESERVE, async (primary, reserve) => {
    const { replica, state } = primary
    if (state.outgoing) preemptBalancing(primary)
    const unwilling = self.intent === 'leaving' && replica.isHome && state.incoming?.id !== reserve.id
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

  async function askIfOpen(primary: Primary, { id, side }: IncomingHandoff): Promise<void> {
    const { state, signal } = primary
    const { open } = await router.toKey(
      IS_OPEN,
      beyond(state, side),
      { id },
      router.within(tunables.callTimeoutMs, signal),
    )
    if (open) return
    ports.log.debug({ range: state.id, handoff: id }, 'a target found its handoff closed')
    await primary.submit({ type: 'unreserve', id })
  }

  /** A reservation never ends by timeout. When no piece has come for a while, the target asks. */
  const lastSeen = new WeakMap<Primary, { progress: string; sinceMs: number }>()
  replicas.chores.add((primary) => {
    const { incoming } = primary.state
    if (!incoming) return undefined
    const [progress, nowMs] = [`${incoming.id} ${incoming.sequence}`, ports.clock.now()]
    const seen = lastSeen.get(primary)
    if (seen?.progress === progress && nowMs - seen.sinceMs < 2 * tunables.maintenanceMs) return undefined
    lastSeen.set(primary, { progress, sinceMs: nowMs })
    return seen?.progress === progress ? askIfOpen(primary, incoming) : undefined
  })
}
