import { ADOPT, beyond, CLOSED, DONE, HOME_SEAT, IS_OPEN, RESERVE } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Dispatcher } from '../serving/dispatcher.js'

/** The target's side of handoffs. Waves lock their targets, so a source that finds one giving has more urgent work. */
export function takeHandoffs(
  core: Core,
  copies: Copies,
  dispatcher: Dispatcher,
  makeWay: (primary: Primary) => void,
): void {
  const { ports, self, routes, router, tunables, tasks } = core

  dispatcher.onRange(RESERVE, async (primary, reserve) => {
    const { copy, state } = primary
    if (state.giving) makeWay(primary)
    const unwilling = self.intent === 'leaving' && copy.raft.seat === HOME_SEAT && state.taking?.id !== reserve.id
    const reserved = !unwilling && (await primary.submit({ ...reserve, type: 'reserve' })) === DONE
    if (reserved) ports.log.debug({ range: copy.id, handoff: reserve.id }, 'handoff reservation logged')
    routes.learn(reserve.source)
    return { reserved, target: copy.describe() }
  })

  dispatcher.onRange(ADOPT, async (primary, { piece, load }) => {
    const { copy } = primary
    const adopted = (await primary.submit({ ...piece, type: 'adopt' })) === DONE
    ports.log.debug({ range: copy.id, handoff: piece.id }, adopted ? 'handoff adopted' : 'a piece came again')
    if (adopted) copy.load.add(load)
    if (piece.neighbour) routes.learn(piece.neighbour)
    return copy.describe()
  })

  dispatcher.onRange(CLOSED, async (primary, { id }) => {
    if (primary.state.taking?.id === id) await primary.submit({ type: 'unreserve', id })
    return {}
  })

  dispatcher.onRead(IS_OPEN, ({ range: { state } }, { id }) => ({
    open: state.giving?.id === id || state.taking?.id === id,
  }))

  /** A reservation never ends by timeout. When no piece has come for a while, the target asks. */
  function watch(primary: Primary): void {
    let seen = ''
    tasks.repeat(2 * tunables.upkeepMs, primary.signal, async () => {
      const { state, signal } = primary
      const { taking } = state
      const before = seen
      seen = taking ? `${taking.id} ${taking.sequence}` : ''
      if (!taking || seen !== before) return
      const call = router.within(tunables.callTimeoutMs, signal)
      const { open } = await router.toKey(IS_OPEN, beyond(state, taking.side), { id: taking.id }, call)
      if (open) return
      ports.log.debug({ range: state.id, handoff: taking.id }, 'a target found its handoff closed')
      await primary.submit({ type: 'unreserve', id: taking.id })
    })
  }

  copies.on('primary', watch)
}
