import { invariant, WALK_LINKS } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import type { Overlay } from './overlay.js'

/** Answers other ranges' walks. */
export function serveLinkWalks(context: PeerContext, overlay: Overlay, dispatcher: Dispatcher): void {
  dispatcher.onRange(WALK_LINKS, ({ replica }, { from, side, level }) => {
    const linkRepair = overlay.linkRepairOf(replica.id)
    invariant(linkRepair, 'every primary has its link repair')
    context.routes.learn(from)
    return { self: replica.describe(), ...linkRepair.answerWalk(from, side, level) }
  })
}
