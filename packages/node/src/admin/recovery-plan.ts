import {
  compareKeys,
  type CopyReport,
  isEmpty,
  type Loss,
  overlaps,
  RangewaveError,
  type Span,
  withOutbox,
} from '@rangewave/protocol'
import { hexBounds } from './status.js'
import { type RangeView, seams, type Survey } from './survey.js'

/** Keys that no working range owns, and what is left of those that did. */
export interface Gap extends Span {
  lost: RangeView[]
  /** The best copy of each lost range, and any neighbour whose outbox was bound for one. */
  sources: { peer: string; report: CopyReport }[]
}

/** The neighbours' bounds say what was lost. A survivor's own may be older than a handoff. */
export function findGaps({ ranges, down }: Survey): Gap[] {
  const electing = ranges.find(({ primary, hasMajority }) => primary === undefined && hasMajority)
  if (electing) {
    throw new RangewaveError(
      'REFUSED',
      `range ${electing.best.range.id} has a majority and is electing; try again soon`,
    )
  }
  const working = ranges.filter(({ primary }) => primary !== undefined)
  const isWorking = (id: string | undefined): boolean => working.some(({ best }) => best.range.id === id)
  const stranded = working.filter(({ best }) => best.giving?.outbox && !isWorking(best.giving.target.id))
  const owned = working
    .map((view) => (stranded.includes(view) ? view.best.range : view))
    .filter((span) => !isEmpty(span))
  const gaps = seams(owned.sort((a, b) => compareKeys(a.lo, b.lo))).gaps.map((gap): Gap => {
    const lost = ranges.filter(
      (view) => view.primary === undefined && overlaps(gap, withOutbox(view, view.best.giving)),
    )
    const outboxes = stranded.filter(({ best }) => best.giving?.outbox && overlaps(gap, best.giving.outbox))
    const neighbours = outboxes.map(({ primary = '', best }) => ({ peer: primary, report: best }))
    return { ...gap, lost, sources: [...lost.flatMap(bestCopy), ...neighbours] }
  })
  if (gaps.some(({ lost }) => lost.length === 0) && down.length === 0) {
    throw new RangewaveError('REFUSED', 'keys are moving between working ranges; pause balancing and try again')
  }
  return gaps
}

export function lossOf(gap: Gap, { down }: Survey): Loss {
  const members = gap.lost.flatMap(({ best }) => best.range.membership.members.map(({ peer }) => peer))
  return {
    ...hexBounds(gap),
    ranges: gap.lost.map(({ best }) => best.range.id).sort(),
    lostPeers: down.filter((peer) => members.includes(peer)).sort(),
    survivors: [...new Set(gap.sources.map(({ peer }) => peer))].sort(),
    keys: gap.sources.reduce(
      (sum, { report }) => sum + (report.leading ? 0 : report.keys) + (report.giving?.outbox?.keys ?? 0),
      0,
    ),
  }
}

/** The one whose log Raft would prefer. */
function bestCopy({ copies }: RangeView): Gap['sources'] {
  return copies
    .toSorted(({ report: a }, { report: b }) => b.lastLogTerm - a.lastLogTerm || b.lastLogIndex - a.lastLogIndex)
    .slice(0, 1)
}
