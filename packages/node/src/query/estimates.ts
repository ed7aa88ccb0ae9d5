import {
  addWeights,
  contains,
  ESTIMATE,
  intersect,
  isBoundary,
  isEmpty,
  type Key,
  NO_WEIGHT,
  pagesOf,
  type RangeContents,
  rowBytes,
  SAMPLE_UNIT_BYTES,
  sampleWeight,
  type Span,
  type Stretch,
  sum,
  type Weight,
  weightOfRows,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Overlay } from '../overlay/overlay.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import { Limiter } from '../rpc/limiter.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { malformed } from '../serving/requests.js'

/** With this many samples, the standard error is 4%. Fewer stand for a few megabytes, which are read instead. */
const SAMPLES_MIN = 600
const RANKS_MAX = 1000
const ESTIMATES_IN_FLIGHT_MAX = 32

type Point = Weight & { key: Key }

/** One step of an estimate: a range's own rows, and then as far as the weights on its links, or this peer's replicas, tell. */
export function serveEstimates(
  context: PeerContext,
  replicas: LocalReplicas,
  overlay: Overlay,
  dispatcher: Dispatcher,
): void {
  const limiter = new Limiter(ESTIMATES_IN_FLIGHT_MAX, 'estimates')

  /** From a boundary on, over the replicas that adjoin here. Their counts are fresher than any link's. */
  function localStretches(from: Key): Stretch[] {
    const usable = replicas.all().filter(({ isolated, state }) => !isolated && !isEmpty(state))
    const byLo = new Map(usable.map(({ state }) => [state.lo, state]))
    const stretches: Stretch[] = [{ ...NO_WEIGHT, hi: from }]
    for (let last, next; (last = stretches.at(-1)) && (next = byLo.get(last.hi));)
      stretches.push({ ...addWeights(last, weightOfRows(next)), hi: next.hi })
    return stretches
  }

  // It needs the primary's links, and no ReadIndex.
  dispatcher.onChange(ESTIMATE, ({ replica, state }, { end, ranks }, { key, below }) => {
    const isAscending = ranks.every((rank, at) => rank >= (ranks[at - 1] ?? -Infinity))
    if (below || !isBoundary(key) || !isBoundary(end) || end <= key || ranks.length > RANKS_MAX || !isAscending)
      throw malformed('an estimate runs up between boundaries, with a few ranks in order')
    const span = intersect(state, { lo: key, hi: end })
    const linked = overlay.linkRepairOf(replica.id)?.weights.ahead ?? []
    const ahead = span.hi === end ? [] : [...localStretches(span.hi), ...linked]
    const whole = span.lo === state.lo && span.hi === state.hi ? weightOfRows(state) : undefined
    return limiter.run(async () => {
      const points = whole && whole.keys <= (ranks[0] ?? Infinity) ? undefined : await pointsIn(replica.range, span)
      const own = points?.reduce<Weight>(addWeights, NO_WEIGHT) ?? whole ?? NO_WEIGHT
      const cuts = cutsAt(points ?? [], ranks)
      const keysMax = (ranks[cuts.length] ?? Infinity) - own.keys
      let taken: Stretch = { ...NO_WEIGHT, hi: span.hi }
      for (const stretch of ahead)
        if (stretch.hi > taken.hi && stretch.hi <= end && stretch.keys <= keysMax) taken = stretch
      const beyond = linked.find(({ hi }) => hi >= end)
      const rest = beyond && { hi: beyond.hi, keys: beyond.keys - taken.keys, bytes: beyond.bytes - taken.bytes }
      return {
        stretch: { ...addWeights(own, taken), hi: taken.hi },
        cuts,
        rest,
        next: context.routes.cache.find({ key: taken.hi })?.range,
      }
    })
  })
}

/** Each stands for the rows from its key up to the next point. */
async function pointsIn({ state, rows }: RangeContents, span: Span): Promise<Point[]> {
  const whole = weightOfRows(state)
  const inside: Point[] = []
  let all = NO_WEIGHT
  for await (const page of pagesOf(rows.scanSamples(state))) {
    for (const [key, sample] of page) {
      const weight = sampleWeight(sample)
      if (weight.keys === 0) continue
      all = addWeights(all, weight)
      if (contains(span, key)) inside.push({ key, ...weight })
    }
  }
  // Samples are enough once they stand for this many bytes, even if they are a few large rows: those are always sampled.
  const bytes = sum(inside.map((point) => point.bytes))
  if (bytes >= SAMPLES_MIN * SAMPLE_UNIT_BYTES)
    return inside.map(({ key, keys, bytes }) => ({
      key,
      keys: (keys * whole.keys) / all.keys,
      bytes: (bytes * whole.bytes) / all.bytes,
    }))
  const exact: Point[] = []
  for await (const page of pagesOf(rows.scan(intersect(state, span), false)))
    for (const [key, row] of page) exact.push({ key, keys: 1, bytes: rowBytes(key, row) })
  return exact
}

function cutsAt(points: readonly Point[], ranks: readonly number[]): Key[] {
  const cuts: Key[] = []
  let passed = 0
  for (const { key, keys } of points) {
    passed += keys
    while ((ranks[cuts.length] ?? Infinity) < passed) cuts.push(key)
  }
  return cuts
}
