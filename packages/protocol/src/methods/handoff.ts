import { LoadPoint } from '../balance/load.js'
import { HandoffId, Piece, Reserve } from '../state-machine/commands.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, Empty, message } from '../wire/schema.js'
import { method } from './frame.js'

/** A joining peer asks the owner of the position for about half of its range. Answered once the handoff has begun. */
export const SPLIT = method('handoff', 'split', message('Split', { target: [1, Descriptor] }), Empty)

export const RESERVE = method(
  'handoff',
  'reserve',
  Reserve,
  message('Reserved', { reserved: [1, bool], target: [2, Descriptor] }),
)

/** Answered with the target as it is once the piece has been through its log. */
export const ADOPT = method(
  'handoff',
  'adopt',
  message('Adopt', { piece: [1, Piece], load: [2, LoadPoint, 'repeated'] }),
  Descriptor,
)

/** The source has closed a handoff short of its last piece. */
export const CLOSED = method('handoff', 'closed', HandoffId, Empty)

/** A target asks the owner of the keys just past its edge. While the handoff is open, that is one of its two sides. */
export const IS_OPEN = method('handoff', 'isOpen', HandoffId, message('Openness', { open: [1, bool] }))
