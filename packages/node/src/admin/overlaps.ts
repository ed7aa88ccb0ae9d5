import { intersect, isEmpty, sleep, type Span } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { gapsAndOverlaps, type RangeView, type Survey, survey } from '../cluster/survey.js'

/** Keys that two ranges both serve. Of the two, `newer` has the higher epoch. */
export interface Overlap extends Span {
  older: RangeView
  newer: RangeView
}

/** A survey that caught a boundary or a lead in mid-step is made again, up to this many times. */
const SURVEYS_MAX = 8

/** Surveys until the bounds meet. An overlap that a moving boundary causes is gone from the next survey. */
export async function settledSurvey(context: PeerContext): Promise<Survey & { overlaps: Overlap[] }> {
  let found = await survey(context)
  let overlaps = overlapsIn(found)
  for (let surveys = 1; surveys < SURVEYS_MAX && (overlaps.length > 0 || caughtMoving(found)); surveys++) {
    if (electingIn(found)) await sleep(context.ports.clock, context.tunables.tickMs, context.tasks.signal)
    found = await survey(context, false, found.down)
    const before = overlaps
    overlaps = overlapsIn(found)
      .flatMap((now) => before.map((earlier) => ({ ...now, ...intersect(now, earlier) })))
      .filter((overlap) => !isEmpty(overlap))
  }
  return { ...found, overlaps }
}

function overlapsIn({ ranges }: Survey): Overlap[] {
  const overlaps: Overlap[] = []
  let furthest: RangeView | undefined
  for (const view of ranges.filter(({ primary }) => primary)) {
    const shared = furthest && intersect(furthest.best.range, view.best.range)
    if (furthest && shared && !isEmpty(shared)) {
      const [older, newer] = furthest.best.range.epoch < view.best.range.epoch ? [furthest, view] : [view, furthest]
      overlaps.push({ ...shared, older, newer })
    }
    if (!furthest || view.best.range.hi > furthest.best.range.hi) furthest = view
  }
  return overlaps
}

function caughtMoving({ ranges }: Survey): boolean {
  const { gaps, overlaps } = gapsAndOverlaps(ranges)
  return !!electingIn({ ranges }) || (gaps.length + overlaps.length > 0 && ranges.every(({ primary }) => primary))
}

/** Among many ranges, one is often passing its lead or new from a split. */
export function electingIn({ ranges }: Pick<Survey, 'ranges'>): RangeView | undefined {
  return ranges.find(({ primary, hasMajority }) => primary === undefined && hasMajority)
}
