import {
  compareKeys,
  type ReplicaReport,
  covers,
  type Descriptor,
  END,
  ignoreExpected,
  inParallel,
  isEmpty,
  isNewer,
  keyHex,
  majorityOf,
  memberAt,
  minKey,
  NO_MOVES,
  overlaps,
  type PeerReport,
  REPORT,
  type Span,
  START,
  votersOf,
  withOutbox,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** One range, as the peers that answered see it. Its span has any piece that is on its way out. */
export interface RangeView extends Span {
  /** The primary's report, or else the most advanced one. */
  best: ReplicaReport
  primary: string | undefined
  /** The replicas of its present members, the one whose log Raft would prefer first. */
  replicas: { peer: string; report: ReplicaReport }[]
  votersUp: number
  /** The peers of the voters that answered, and that the primary has found to be caught up. */
  healthy: string[]
  hasMajority: boolean
}

export interface Survey {
  reports: Map<string, PeerReport>
  /** Members of some range that did not answer. */
  down: string[]
  /** In key order. Ranges that have no place yet are left out. */
  ranges: RangeView[]
  /** Every range that some replica was found of, placed or not, by id. */
  heard: Map<string, RangeView>
}

const CALLS_AT_ONCE = 32

/** Visits every peer that any other knows of. It is no snapshot: bounds that are moving may not meet. */
export async function survey(context: PeerContext, forCheck = false, skip: readonly string[] = []): Promise<Survey> {
  const { rpc, self } = context
  const reports = new Map<string, PeerReport>()
  const seen = new Set([self.peer, ...skip])
  for (let wave = [self.peer]; wave.length > 0;) {
    const next: string[] = []
    await inParallel(wave, CALLS_AT_ONCE, async (peer) => {
      const report = await rpc.call(peer, REPORT, { forCheck }).catch(ignoreExpected)
      if (!report) return
      reports.set(peer, report)
      const named = report.replicas.flatMap(({ range, links }) => [range, ...links.map(({ to }) => to)])
      for (const contact of [...report.contacts, ...named.flatMap(({ membership }) => membership.members)]) {
        const address = rpc.addressBook.get(contact.peer)?.address
        rpc.addressBook.learn(contact)
        const moved = rpc.addressBook.get(contact.peer)?.address !== address && !reports.has(contact.peer)
        if (!seen.has(contact.peer) || (moved && !next.includes(contact.peer))) next.push(contact.peer)
        seen.add(contact.peer)
      }
    })
    wave = next
  }
  const heard = viewsOf(reports)
  const ranges = livingAmong(heard)
  const members = new Set(ranges.flatMap(({ best }) => best.membership.members.map(({ peer }) => peer)))
  return { reports, ranges, heard, down: [...members].filter((peer) => !reports.has(peer)) }
}

/** The spans that no range owns, and those that two do. */
export function gapsAndOverlaps(ranges: readonly Span[]): { gaps: Span[]; overlaps: Span[] } {
  const found = { gaps: [] as Span[], overlaps: [] as Span[] }
  let reached = START
  for (const { lo, hi } of [...ranges, { lo: END, hi: END }]) {
    if (lo > reached) found.gaps.push({ lo: reached, hi: lo })
    if (lo < reached) found.overlaps.push({ lo, hi: minKey(hi, reached) })
    if (hi > reached) reached = hi
  }
  return found
}

function viewsOf(reports: ReadonlyMap<string, PeerReport>): Map<string, RangeView> {
  const byRange = new Map<string, RangeView['replicas']>()
  for (const [peer, { replicas }] of reports) {
    for (const report of replicas)
      byRange.set(report.range.id, [...(byRange.get(report.range.id) ?? []), { peer, report }])
  }
  const views = new Map([...byRange].flatMap(([id, replicas]) => viewOf(replicas).map((view) => [id, view] as const)))
  for (const view of views.values()) {
    const { outgoing } = view.best
    const target = views.get(outgoing?.target.id ?? '')?.best.range
    if (!outgoing?.outbox || !target || covers(target, { key: outgoing.outbox.lo })) continue
    const { keys, bytes } = outgoing.outbox
    Object.assign(view, withOutbox(view, outgoing))
    view.best = { ...view.best, keys: view.best.keys + keys, bytes: view.best.bytes + bytes }
  }
  return views
}

function livingAmong(views: ReadonlyMap<string, RangeView>): RangeView[] {
  const placed = [...views.values()].filter((view) => !isEmpty(view) || view.best.outgoing).sort(byPlace)
  // A replica may not have heard that its range has ended. So a range with no primary counts only where no primary owns
  // its keys.
  const unled = gapsAndOverlaps(placed.filter(({ primary }) => primary)).gaps
  const real = placed.filter(
    (view) => view.primary ?? unled.some((gap) => overlaps(gap, withOutbox(view, view.best.outgoing))),
  )
  return [...real, ...knownOnlyFromLinks(real, views)].sort(byPlace)
}

function viewOf(all: RangeView['replicas']): RangeView[] {
  const [top] = all.toSorted(
    ({ report: a }, { report: b }) =>
      Number(isNewer(b.range, a.range)) - Number(isNewer(a.range, b.range)) || Number(b.leading) - Number(a.leading),
  )
  if (!top) return []
  const leading = all.find(({ report }) => report.leading && report.range.term >= top.report.range.term)
  const best = (leading ?? top).report
  const { lo, hi } = best.range
  const byLog = all.toSorted(
    ({ report: a }, { report: b }) => b.lastLogTerm - a.lastLogTerm || b.lastLogIndex - a.lastLogIndex,
  )
  const { membership } = byLog[0]?.report ?? best
  const replicas = byLog.filter(({ report }) => memberAt(membership, report.replicaId))
  const voters = replicas.filter(({ report }) => memberAt(membership, report.replicaId)?.voter && !report.fenced)
  const votersUp = voters.length
  const healthy = voters.filter(({ report }) => !best.unhealthy.includes(report.replicaId)).map(({ peer }) => peer)
  const hasMajority = votersUp >= majorityOf(votersOf(membership).length)
  return [{ lo, hi, best, replicas, votersUp, healthy, hasMajority, primary: hasMajority ? leading?.peer : undefined }]
}

/** Ranges of which no replica was found, and that are known only from their neighbours' links. */
function knownOnlyFromLinks(ranges: readonly RangeView[], heard: ReadonlyMap<string, unknown>): RangeView[] {
  const { gaps } = gapsAndOverlaps(ranges)
  const linked = new Map<string, Descriptor>()
  for (const { level, to } of ranges.flatMap(({ best }) => best.links)) {
    if (level === 0 && !heard.has(to.id) && gaps.some((gap) => overlaps(gap, to))) linked.set(to.id, to)
  }
  const nothing = {
    replicaId: 0,
    leading: false,
    keys: 0,
    bytes: 0,
    load: 0,
    lastLogIndex: 0,
    lastLogTerm: 0,
    version: 0,
    fenced: false,
    unhealthy: [],
  }
  return [...linked.values()].map((range) => {
    const best = { ...nothing, range, moves: NO_MOVES, links: [], membership: range.membership }
    return {
      lo: range.lo,
      hi: range.hi,
      best,
      primary: undefined,
      replicas: [],
      votersUp: 0,
      healthy: [],
      hasMajority: false,
    }
  })
}

function byPlace(a: Span, b: Span): number {
  return compareKeys(a.lo, b.lo) || compareKeys(a.hi, b.hi)
}

export function spanText({ lo, hi }: Span): string {
  return `from ${lo === '' ? 'the start' : `0x${keyHex(lo)}`} to ${hi === END ? 'the end' : `0x${keyHex(hi)}`}`
}
