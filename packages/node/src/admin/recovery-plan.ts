import {
  beyond,
  compareKeys,
  type ReplicaReport,
  covers,
  intersect,
  isEmpty,
  type Loss,
  merged,
  overlaps,
  RangewaveError,
  type Span,
  withOutbox,
} from '@rangewave/protocol'
import { electingIn, type Overlap } from './overlaps.js'
import { hexBounds } from './status.js'
import { gapsAndOverlaps, type Survey } from '../cluster/survey.js'

/** Keys that no working range owns, and what is left of those that did. */
export interface Gap extends Span {
  /** The ids of every range that may hold some of these keys, whether or not a replica of it was found. */
  rangeIds: string[]
  members: string[]
  /** The best replica of each lost range, and any neighbour whose outbox was bound for one. */
  sources: { peer: string; report: ReplicaReport }[]
}

/** The neighbours' bounds say what was lost. A survivor's own may be older than a handoff. */
export function findGaps({ ranges, heard, down }: Survey): Gap[] {
  const electing = electingIn({ ranges })
  if (electing) {
    throw new RangewaveError(
      'REFUSED',
      `range ${electing.best.range.id} has a majority and is electing; try again soon`,
    )
  }
  const working = ranges.filter(({ primary }) => primary !== undefined)
  const isWorking = (id: string | undefined): boolean => working.some(({ best }) => best.range.id === id)
  const stranded = working.filter(({ best }) => best.outgoing?.outbox && !isWorking(best.outgoing.target.id))
  const owned = working
    .map((view) => (stranded.includes(view) ? view.best.range : view))
    .filter((span) => !isEmpty(span))
  const gaps = gapsAndOverlaps(owned.sort((a, b) => compareKeys(a.lo, b.lo))).gaps.map((gap): Gap => {
    const within = ranges.filter(
      (view) => view.primary === undefined && overlaps(gap, withOutbox(view, view.best.outgoing)),
    )
    const outboxes = stranded.filter(({ best }) => best.outgoing?.outbox && overlaps(gap, best.outgoing.outbox))
    // A partner in a handoff may have taken keys that its survivor has only in its log, or not at all.
    const beside = working.filter(
      ({ best: { range, incoming } }) => incoming && covers(gap, beyond(range, incoming.side)),
    )
    const lost = new Map(within.map(({ best }) => [best.range.id, best.range]))
    for (const { best } of [...within, ...outboxes, ...beside]) {
      const partner = best.outgoing?.outbox ? best.outgoing.target : best.incoming?.source
      if (partner && !lost.has(partner.id) && !heard.get(partner.id)?.hasMajority) lost.set(partner.id, partner)
    }
    const rangeIds = [...lost.keys()].sort()
    const members = [...lost.values()].flatMap((range) => (heard.get(range.id)?.best ?? range).membership.members)
    const survivors = rangeIds.flatMap((id) => heard.get(id)?.replicas.slice(0, 1) ?? [])
    const neighbours = outboxes.map(({ primary = '', best }) => ({ peer: primary, report: best }))
    return { ...gap, rangeIds, members: members.map(({ peer }) => peer), sources: [...survivors, ...neighbours] }
  })
  if (gaps.some(({ rangeIds }) => rangeIds.length === 0) && down.length === 0) {
    throw new RangewaveError('REFUSED', 'keys are moving between working ranges; pause balancing and try again')
  }
  return gaps
}

/** A cluster has these only if a release that did not fence by span let a lost range come back. */
export function lossesOfOverlaps(found: readonly Overlap[]): Loss[] {
  const byRange = new Map(found.map((overlap) => [overlap.older.best.range.id, overlap]))
  return [...byRange].map(([id, { older, newer }]) => {
    const nothing = { lostPeers: [], survivors: [], noReplica: [] }
    return { ...hexBounds(older), ...nothing, ranges: [id], keys: older.best.keys, overlappedBy: newer.best.range.id }
  })
}

export function lossOf(gap: Gap, { down }: Survey): Loss {
  const held = gap.sources.map(({ report }) => withOutbox(report.range, report.outgoing))
  const unheld = gapsAndOverlaps(held.sort((a, b) => compareKeys(a.lo, b.lo))).gaps.map((span) => intersect(span, gap))
  return {
    ...hexBounds(gap),
    noReplica: merged(unheld.filter((span) => !isEmpty(span))).map(hexBounds),
    ranges: gap.rangeIds,
    lostPeers: down.filter((peer) => gap.members.includes(peer)).sort(),
    survivors: [...new Set(gap.sources.map(({ peer }) => peer))].sort(),
    keys: gap.sources.reduce(
      (sum, { report }) => sum + (report.leading ? 0 : report.keys) + (report.outgoing?.outbox?.keys ?? 0),
      0,
    ),
  }
}
