import type { Side } from '../base/keys.js'
import { PeerInfo, Contact } from '../cluster/peer-info.js'
import { AdminState } from '../cluster/admin-state.js'
import { Settings } from '../cluster/settings.js'
import { Link } from '../overlay/links.js'
import { Stretch } from '../overlay/weights.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, Empty, type Infer, message, string, uint32, word } from '../wire/schema.js'
import { method } from './frame.js'

/** Asks a seed which cluster it belongs to. */
export const SETTINGS = method('overlay', 'settings', Empty, Settings)

/** `unknown` means that no data was found, but that some keys have no primary to ask. */
const ClusterSummary = message('ClusterSummary', {
  cluster: [1, string],
  holds: [2, word<'data' | 'nothing' | 'unknown'>()],
})
export type ClusterSummary = Infer<typeof ClusterSummary>

/** Asks a discovered peer about its cluster. Only a peer with `--discover` knows this, and the next. */
export const SUMMARY = method('overlay', 'summary', Empty, ClusterSummary)

/** Tells a member of an empty cluster to leave it for another. */
export const YIELD = method('overlay', 'yield', message('Yield', { cluster: [1, string], to: [2, string] }), Empty)

const GossipMessage = message('GossipMessage', {
  cluster: [1, string],
  /** The sender's own comes first. */
  infos: [2, PeerInfo, 'repeated'],
  adminState: [3, AdminState],
  /** Peers that the sender cannot reach, and in a reply, where those that were asked for are. */
  wanted: [4, string, 'repeated'],
  found: [5, Contact, 'repeated'],
  /** In a reply: why the peer that asked cannot be dialled at the address that it announces. */
  undialable: [6, string, 'optional'],
})
export type GossipMessage = Infer<typeof GossipMessage>

export const GOSSIP = method('overlay', 'gossip', GossipMessage, GossipMessage)

/** One step of a range's walk toward `side`: it introduces itself, and asks for the next range at `level`. */
export const WALK_LINKS = method(
  'overlay',
  'meet',
  message('WalkLinks', { from: [1, Descriptor], side: [2, word<Side>()], level: [3, uint32] }),
  message('WalkLinksReply', {
    self: [1, Descriptor],
    next: [2, Descriptor, 'optional'],
    /** Whether the lack of a `next` means that there is none. */
    sure: [3, bool],
    /** To the right: the weight of the range and of all up to `next`. */
    stretch: [4, Stretch, 'optional'],
  }),
)

/** A range that has ended tells those that it was linked to about each other. */
export const RANGE_ENDED = method(
  'overlay',
  'depart',
  message('RangeEnded', { gone: [1, Descriptor], links: [2, Link, 'repeated'] }),
  Empty,
)

/** From cluster level 2: tells the range that the routing header names that a weight which it has read is outdated. */
export const WEIGHT_DRIFTED = method('overlay', 'weightDrifted', Empty, Empty)
