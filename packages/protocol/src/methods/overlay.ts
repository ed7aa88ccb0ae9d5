import type { Side } from '../base/keys.js'
import { Card, Contact } from '../cluster/card.js'
import { Orders, Settings } from '../cluster/settings.js'
import { Link } from '../overlay/links.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, Empty, type Infer, message, string, uint32, word } from '../wire/schema.js'
import { method } from './frame.js'

/** Asks a seed which cluster it belongs to. */
export const SETTINGS = method('overlay', 'settings', Empty, Settings)

const Rumours = message('Rumours', {
  cluster: [1, string],
  /** The sender's own comes first. */
  cards: [2, Card, 'repeated'],
  orders: [3, Orders],
  /** Peers that the sender cannot reach, and in a reply, where those that were asked for are. */
  wanted: [4, string, 'repeated'],
  found: [5, Contact, 'repeated'],
})
export type Rumours = Infer<typeof Rumours>

export const GOSSIP = method('overlay', 'gossip', Rumours, Rumours)

/** One step of a range's walk toward `side`: it introduces itself, and asks for the next range at `level`. */
export const MEET = method(
  'overlay',
  'meet',
  message('Meet', { from: [1, Descriptor], side: [2, word<Side>()], level: [3, uint32] }),
  message('Met', {
    self: [1, Descriptor],
    next: [2, Descriptor, 'optional'],
    /** Whether the lack of a `next` means that there is none. */
    sure: [3, bool],
  }),
)

/** A range that has ended tells those that it was linked to about each other. */
export const DEPART = method(
  'overlay',
  'depart',
  message('Depart', { gone: [1, Descriptor], links: [2, Link, 'repeated'] }),
  Empty,
)
