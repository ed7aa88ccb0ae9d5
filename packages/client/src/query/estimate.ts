import { addWeights, ESTIMATE, invalid, type Key, NO_WEIGHT, type Span, type Weight } from '@rangewave/protocol'
import { type Call, checkUpgraded } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** An estimate stops once all that is left weighs at most this share of what it has, and takes half of that. */
const REST_SHARE_MAX = 0.08

export const QUANTILES_MAX = 1000
const QUANTILE_PASSES_MAX = 3

/** Follows the skip graph's links, each as far as it can go, so it takes about log N requests. */
export async function estimateRows(session: Session, span: Span, newCall: () => Call): Promise<Weight> {
  const { keys, bytes } = (await weigh(session, span, [], newCall)).weight
  return { keys: Math.round(keys), bytes: Math.round(bytes) }
}

/** Each key begins a part. There are fewer if the rows are too few. */
export async function findQuantiles(session: Session, parts: number, span: Span, newCall: () => Call): Promise<Key[]> {
  if (!Number.isInteger(parts) || parts < 1 || parts > QUANTILES_MAX)
    throw invalid(`quantiles needs a number of parts, from 1 to ${QUANTILES_MAX}`)
  let { weight, cuts } = await weigh(session, span, [], newCall)
  // A walk that stops at each cut may add up to less than the first did, and so miss the last ones.
  for (let pass = 0; pass < QUANTILE_PASSES_MAX && cuts.length < Math.min(parts, weight.keys) - 1; pass++) {
    const ranks = Array.from({ length: parts - 1 }, (_, at) => ((at + 1) * weight.keys) / parts).filter(
      (rank) => rank >= 1,
    )
    ;({ weight, cuts } = await weigh(session, span, ranks, newCall))
    if (cuts.length === ranks.length) break
  }
  return [...new Set(cuts)]
}

/** With ranks, it stops at the last of them. */
async function weigh(
  session: Session,
  { lo, hi }: Span,
  ranks: readonly number[],
  newCall: () => Call,
): Promise<{ weight: Weight; cuts: Key[] }> {
  checkUpgraded(session, 'an estimate')
  let weight = NO_WEIGHT
  const cuts: Key[] = []
  while (lo < hi && (ranks.length === 0 || cuts.length < ranks.length)) {
    const input = { end: hi, ranks: ranks.slice(cuts.length).map((rank) => rank - weight.keys) }
    const { stretch, rest, next, cuts: found } = await session.router.toKey(ESTIMATE, { key: lo }, input, newCall())
    if (next) session.routes.learn(next)
    weight = addWeights(weight, stretch)
    cuts.push(...found)
    lo = stretch.hi
    const isSmall = (field: keyof Weight): boolean =>
      !!rest && rest[field] > 0 && rest[field] <= REST_SHARE_MAX * weight[field]
    if (rest && lo < hi && ranks.length === 0 && isSmall('keys') && isSmall('bytes'))
      return { weight: addWeights(weight, { keys: rest.keys / 2, bytes: rest.bytes / 2 }), cuts }
  }
  return { weight, cuts }
}
