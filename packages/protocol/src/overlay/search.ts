import { compareKeys, isEmpty, opposite, type Span } from '../base/keys.js'
import { type Descriptor, isNewer, type Position, sideOf } from '../range/descriptor.js'

/**
 * One step of a skip-graph search: the ranges to pass a request to, best first.
 * Those that claim the position come first, then those between it and `own`, nearest to it first, and then the rest.
 */
export function nextHops(known: Iterable<Descriptor>, position: Position, own: Span | undefined): Descriptor[] {
  const newest = new Map<string, Descriptor>()
  for (const descriptor of known) {
    const other = newest.get(descriptor.id)
    if (!other || isNewer(descriptor, other)) newest.set(descriptor.id, descriptor)
  }
  const claiming: Descriptor[] = []
  const lying = { left: [] as Descriptor[], right: [] as Descriptor[] }
  for (const descriptor of newest.values()) {
    if (isEmpty(descriptor)) continue
    const side = sideOf(descriptor, position)
    if (side) lying[opposite(side)].push(descriptor)
    else claiming.push(descriptor)
  }
  claiming.sort((a, b) => b.epoch - a.epoch)
  lying.left.sort((a, b) => compareKeys(b.hi, a.hi))
  lying.right.sort((a, b) => compareKeys(a.lo, b.lo))

  const toward = (own && sideOf(own, position)) ?? 'right'
  const isAhead = (other: Span): boolean => !own || (toward === 'right' ? other.hi > own.hi : other.lo < own.lo)
  const near = lying[opposite(toward)]
  return [...claiming, ...near.filter(isAhead), ...lying[toward], ...near.filter((other) => !isAhead(other))]
}

/** The peers to ask for a range, its last known primary first. */
export function peersOf({ primary, membership }: Descriptor): string[] {
  const others = membership.members.map(({ peer }) => peer).filter((peer) => peer !== primary)
  return primary === '' ? others : [primary, ...others]
}
