import { type Side, SIDES } from '../base/keys.js'
import { Descriptor, isNewer } from '../range/descriptor.js'
import { type Infer, message, uint32, word } from '../wire/schema.js'

export const Link = message('SkipLink', { level: [1, uint32], side: [2, word<Side>()], to: [3, Descriptor] })
export type Link = Infer<typeof Link>

/** Two ranges are in the same list at every level up to this. The membership bits are the start of the random id. */
export function sharedLevels(idA: string, idB: string): number {
  return Math.clz32(parseInt(idA.slice(0, 8), 16) ^ parseInt(idB.slice(0, 8), 16))
}

/**
 * One range's routing table in the skip graph (Aspnes and Shah, "Skip Graphs"): at each level and on each side,
 * the nearest range that shares that many membership bits with it.
 */
export class Links {
  /** Counts the times that a link came to lead to another range. */
  changes = 0
  private readonly sides: Record<Side, (Descriptor | undefined)[]> = { left: [], right: [] }

  constructor(private readonly ownId: string) {}

  get(level: number, side: Side): Descriptor | undefined {
    return this.sides[side][level]
  }

  set(level: number, side: Side, to: Descriptor | undefined): void {
    const known = this.get(level, side)
    if (known?.id !== to?.id) this.changes++
    else if (known && to && isNewer(known, to)) return
    this.sides[side][level] = to
  }

  clearFrom(level: number, side: Side): void {
    for (let above = level; above < this.sides[side].length; above++) this.set(above, side, undefined)
  }

  /** Takes `other` as the link at each upper level that it belongs to and is nearer in. */
  consider(other: Descriptor, side: Side): void {
    for (let level = 1; level <= sharedLevels(this.ownId, other.id); level++) {
      const known = this.get(level, side)
      if (!known || (side === 'right' ? other.lo < known.hi : other.hi > known.lo)) this.set(level, side, other)
    }
  }

  /** Takes in any range's descriptor, and drops the links to one that has ended. */
  refresh(update: Descriptor): void {
    for (const side of SIDES) {
      this.sides[side].forEach((known, level) => {
        if (known?.id === update.id) this.set(level, side, update.ended ? undefined : update)
      })
    }
  }

  /** Closes the holes that a range leaves, from the links that it had. */
  bypass(goneId: string, itsLinks: readonly Link[]): void {
    for (const { level, side, to } of itsLinks) {
      if (this.get(level, side)?.id === goneId && to.id !== this.ownId) this.set(level, side, to)
    }
  }

  all(): Link[] {
    return SIDES.flatMap((side) => this.sides[side].flatMap((to, level) => (to ? [{ level, side, to }] : [])))
  }
}

/** The links that the range at `index` should have, among all ranges in key order. */
export function idealLinks(ranges: readonly Descriptor[], index: number): Link[] {
  const links: Link[] = []
  const id = ranges[index]?.id ?? ''
  for (const side of SIDES) {
    let level = 0
    for (const to of side === 'right' ? ranges.slice(index + 1) : ranges.slice(0, index).reverse()) {
      for (; level <= sharedLevels(id, to.id); level++) links.push({ level, side, to })
    }
  }
  return links
}
