import type { Key, Side, Span } from '../base/keys.js'
import { Membership, wasRemoved } from '../raft/membership.js'
import { bool, double, type Infer, message, string } from '../wire/schema.js'

export const DESCRIPTOR_FIELDS = {
  id: [1, string],
  lo: [2, string],
  hi: [3, string],
  /** Rises with each change of bounds or members, and along each key's chain of owners. */
  epoch: [4, double],
  membership: [5, Membership],
  ended: [6, bool],
  /** The peer that led in `term`, or empty. */
  primary: [7, string],
  term: [8, double],
} as const

/**
 * A range's bounds, members and primary, taken from applied state. It may be stale. Two kinds are ahead of any state: a
 * source widens its target's by the piece that it has released, and a retired range's is marked as ended once every key
 * has another owner.
 */
export const Descriptor = message('Descriptor', DESCRIPTOR_FIELDS)
export type Descriptor = Infer<typeof Descriptor>

/** Compares two descriptors of one range. */
export function isNewer(a: Descriptor, b: Descriptor): boolean {
  if (a.epoch !== b.epoch) return a.epoch > b.epoch
  return a.term !== b.term ? a.term > b.term : a.primary !== '' && b.primary === ''
}

/** Whether this descriptor proves that a replica was removed, or that its range has ended. */
export function provesRemoved(descriptor: Pick<Descriptor, 'ended' | 'membership'>, replicaId: number): boolean {
  return descriptor.ended || wasRemoved(descriptor.membership, replicaId)
}

/** Where a request is going: to the owner of `key`, or with `below`, of the keys just under that boundary. */
export interface Position {
  key: Key
  below?: boolean | undefined
}

/** Just past one edge of a span. */
export function beyond(span: Span, side: Side): Position {
  return side === 'left' ? { key: span.lo, below: true } : { key: span.hi }
}

/** On which side of `span` a position lies, or undefined if inside. */
export function sideOf(span: Span, { key, below }: Position): Side | undefined {
  if (below ? key <= span.lo : key < span.lo) return 'left'
  return (below ? key > span.hi : key >= span.hi) ? 'right' : undefined
}

export function covers(span: Span, position: Position): boolean {
  return sideOf(span, position) === undefined
}
