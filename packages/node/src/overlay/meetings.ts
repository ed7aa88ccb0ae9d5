import { invariant, MEET } from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import type { Overlay } from './overlay.js'

/** Answers other ranges' walks. */
export function serveMeetings(core: Core, overlay: Overlay, dispatcher: Dispatcher): void {
  dispatcher.onRange(MEET, ({ copy }, { from, side, level }) => {
    const mender = overlay.menderOf(copy.id)
    invariant(mender, 'every primary has a mender')
    core.routes.learn(from)
    return { self: copy.describe(), ...mender.meet(from, side, level) }
  })
}
