import {
  CHECK_UNIQUE,
  type Decide,
  hasCode,
  inParallel,
  intersect,
  isActive,
  isEmpty,
  merged,
  prefixSpan,
  RangewaveError,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'
import { upkeepOf } from './upkeep.js'

const SPANS_AT_ONCE_MAX = 16

/**
 * Checks the unique indexes for a commit whose parts are all prepared, since only then is it known which values it frees.
 * Gives the reason, if the commit must be aborted.
 */
export async function objectionTo(
  context: PeerContext,
  primary: Primary,
  { id: commit, parts }: Pick<Decide, 'id' | 'parts'>,
): Promise<RangewaveError | undefined> {
  const unique = primary.state.catalog?.indexes.filter((index) => index.unique && isActive(index)) ?? []
  const spans = merged(
    unique
      .flatMap(({ prefix }) => parts.map((part) => intersect(part, prefixSpan(prefix))))
      .filter((span) => !isEmpty(span)),
  )
  try {
    await inParallel(spans, SPANS_AT_ONCE_MAX, async ({ lo, hi }) => {
      const call = upkeepOf(context, primary).newCall()
      for (let key = lo; key < hi;) {
        const { reached, givesWay } = await context.router.toKey(CHECK_UNIQUE, { key }, { commit }, call)
        if (givesWay) throw new RangewaveError('CONFLICT', 'another write with the same unique value is under way')
        key = reached
      }
    })
    return undefined
  } catch (error) {
    if (hasCode(error, 'CONDITION_FAILED', 'CONFLICT')) return error
    throw error
  }
}

export function hasUniqueIndex({ state }: Primary): boolean {
  return state.catalog?.indexes.some(({ unique }) => unique) ?? false
}
