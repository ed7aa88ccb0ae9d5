import { type Descriptor, LOCATE, type Span } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** Whether ranges that `qualify` own every key of a span. Fails if some key has no owner that answers. */
export async function isOwned(
  { router, routes, tunables }: PeerContext,
  span: Span,
  qualify: (owner: Descriptor) => boolean,
): Promise<boolean> {
  for (let key = span.lo; key < span.hi;) {
    const owner = await router.toKey(LOCATE, { key }, {}, router.within(tunables.callTimeoutMs))
    routes.learn(owner)
    if (!qualify(owner)) return false
    key = owner.hi
  }
  return true
}
