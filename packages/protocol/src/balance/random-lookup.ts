import { opposite, type Side } from '../base/keys.js'
import { type Link, sharedLevels } from '../overlay/links.js'
import { bool, type Infer, message, string, uint32, word } from '../wire/schema.js'

/** A search for the range whose membership bits are nearest to `bits`. Random keys would favour wide ranges. */
export const RandomLookup = message('RandomLookup', {
  bits: [1, string],
  /** The list that it is walking, which way, and whether it has already met one end of it. */
  level: [2, uint32],
  side: [3, word<Side>()],
  turned: [4, bool],
  hops: [5, uint32],
})
export type RandomLookup = Infer<typeof RandomLookup>

/** The next hop, unless the search ends at this range. */
export function stepRandomLookup(
  ownId: string,
  links: readonly Link[],
  lookup: RandomLookup,
): { link: Link; lookup: RandomLookup } | undefined {
  const level = sharedLevels(ownId, lookup.bits)
  const onward = { ...lookup, level, turned: lookup.turned && level === lookup.level, hops: lookup.hops + 1 }
  const shared = ({ to }: Link): number => sharedLevels(to.id, lookup.bits)
  const [nearer] = links.filter((link) => shared(link) > level).sort((a, b) => shared(b) - shared(a))
  if (nearer) return { link: nearer, lookup: onward }
  for (const side of onward.turned ? [lookup.side] : [lookup.side, opposite(lookup.side)]) {
    const link = links.find((each) => each.level === level && each.side === side)
    if (link) return { link, lookup: { ...onward, side, turned: onward.turned || side !== lookup.side } }
  }
  return undefined
}
