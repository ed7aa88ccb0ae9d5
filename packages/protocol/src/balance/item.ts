/** Karger and Ruhl, "Simple Efficient Load Balancing Algorithms for Peer-to-Peer Systems": item balancing. */
import { opposite, SIDES } from '../base/keys.js'
import { evenOut, type WaveContext, type Move, type PeerLoad } from './plan.js'

const EPSILON = 1 / 4

/** Without a least gain, empty peers and single keys would trigger for ever. */
function isUneven(heavy: PeerLoad, light: PeerLoad, gainMin: number): boolean {
  return light.cost <= EPSILON * heavy.cost && heavy.cost - heavy.hottest - 2 * light.cost >= gainMin
}

export async function item(context: WaveContext): Promise<Move[]> {
  const { own, gainMin } = context
  const other = await context.probeRandom()
  if (!other) return []
  const [heavy, light] = own.cost > other.cost ? [own, other] : [other, own]
  if (!isUneven(heavy, light, gainMin)) return []

  const toHeavy = SIDES.find((side) => light[side]?.id === heavy.range.id)
  if (toHeavy) return [evenOut(light, heavy, toHeavy)]
  // Ranges do not wrap, so the last one's predecessor stands in for its successor.
  const side = light.right ? 'right' : 'left'
  const successor = await context.lockNext(light, side)
  if (!successor) return []
  if (successor.cost > heavy.cost) return [evenOut(successor, light, opposite(side))]
  return [{ type: 'mig', helper: light, absorber: successor, side, from: heavy, fraction: 1 / 2 }]
}
