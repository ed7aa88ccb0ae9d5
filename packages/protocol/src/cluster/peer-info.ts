import { bool, double, type Infer, message, string, uint32 } from '../wire/schema.js'

const Reach = message('Reach', {
  revision: [1, uint32],
  addresses: [2, string, 'repeated'],
  relays: [3, string, 'repeated'],
})

const contact = {
  peer: [1, string],
  address: [2, string],
  /** Rises each time the peer starts, so the newest address wins. */
  incarnation: [3, double],
  reach: [30, Reach, 'optional'],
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
  /** The keys that it serves in a second. */
  load: [10, double],
  /** These two cover the ranges that it is primary of. */
  keys: [11, double],
  bytes: [12, double],
  capacity: [13, double],
  /** The part of `load` that balancing can spread. Under `auto` it has the work of following writes too. */
  steadyLoad: [14, double],
  /** The highest cluster level that its release knows. */
  level: [15, uint32, 'optional'],
  /** The bytes of all the replicas that it holds or has accepted, without those that it is giving up. */
  stored: [16, double, 'optional'],
  /** The bytes of replicas that its disk can still take. */
  room: [17, double, 'optional'],
  /** The ranges with keys that it is the home of. */
  homes: [18, uint32, 'optional'],
})
export type PeerInfo = Infer<typeof PeerInfo>

export function hasRoom({ room = Infinity }: Pick<PeerInfo, 'room'>, bytes: number): boolean {
  return room > bytes
}
