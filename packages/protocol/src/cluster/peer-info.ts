import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'

const contact = {
  peer: [1, string],
  address: [2, string],
  /** Rises each time the peer starts, so the newest address wins. */
  incarnation: [3, double],
} as const

export const Contact = message('Contact', contact)
export type Contact = Infer<typeof Contact>

/** A peer's description of itself, spread by gossip. It may be stale. */
export const PeerInfo = message('PeerInfo', {
  ...contact,
  /** Orders the infos of one incarnation. */
  serial: [4, double],
  /** How long ago it was written, when it was passed on. */
  ageMs: [5, double],
  zone: [6, string],
  replicaCount: [7, uint32],
  leaving: [8, bool],
  /** The lower bound of its home range, if it has one. */
  position: [9, string, 'optional'],
  /** These three cover the ranges that it is primary of. */
  load: [10, double],
  keys: [11, double],
  bytes: [12, double],
  capacity: [13, double],
  /** The part of `load` that balancing can spread. */
  steadyLoad: [14, double],
  /** The highest cluster level that its release knows. */
  level: [15, uint32, 'optional'],
})
export type PeerInfo = Infer<typeof PeerInfo>
