import { opposite, type Side } from '../base/keys.js'
import { type Link, sharedLevels } from '../overlay/links.js'
import { bool, type Infer, message, string, uint32, word } from '../wire/schema.js'

/** A search for the range whose membership bits are nearest to `bits`. Random keys would favour wide ranges. */
export const Draw = message('Draw', {
  bits: [1, string],
  /** The list that it is walking, which way, and whether it has already met one end of it. */
  level: [2, uint32],
  side: [3, word<Side>()],
  turned: [4, bool],
  hops: [5, uint32],
})
export type Draw = Infer<typeof Draw>

/** The next hop, unless the search ends at this range. */
export function stepDraw(ownId: string, links: readonly Link[], draw: Draw): { link: Link; draw: Draw } | undefined {
  const level = sharedLevels(ownId, draw.bits)
  const onward = { ...draw, level, turned: draw.turned && level === draw.level, hops: draw.hops + 1 }
  const shared = ({ to }: Link): number => sharedLevels(to.id, draw.bits)
  const [nearer] = links.filter((link) => shared(link) > level).sort((a, b) => shared(b) - shared(a))
  if (nearer) return { link: nearer, draw: onward }
  for (const side of onward.turned ? [draw.side] : [draw.side, opposite(draw.side)]) {
    const link = links.find((each) => each.level === level && each.side === side)
    if (link) return { link, draw: { ...onward, side, turned: onward.turned || side !== draw.side } }
  }
  return undefined
}
