import {
  addMoves,
  compareKeys,
  END,
  isEmpty,
  keyHex,
  majorityOf,
  NO_MOVES,
  type PeerStatus,
  type RangeStatus,
  type Span,
  type Status,
  votersOf,
} from '@rangewave/protocol'
import type { PeerContext } from '../peer/context.js'
import { RECENT_MOVES_MAX } from '../handoff/recent-moves.js'
import { type RangeView, gapsAndOverlaps, type Survey, survey } from './survey.js'

/** A survey that caught a boundary in mid-step is made again, up to this many times. */
const SURVEYS_MAX = 8

export async function clusterStatus(context: PeerContext): Promise<Status> {
  let found = await survey(context)
  for (let surveys = 1; surveys < SURVEYS_MAX && caughtMoving(found); surveys++) {
    found = await survey(context, false, found.down)
  }
  const { cluster, replicas, policy } = context.settings
  const ranges = found.ranges.filter((range) => !isEmpty(range))
  const available =
    ranges.length > 0 &&
    ranges.every(({ primary }) => primary) &&
    (found.down.length === 0 || gapsAndOverlaps(ranges).gaps.length === 0)
  const spare = ranges.map(({ votersUp, best }) => votersUp - majorityOf(votersOf(best.range.membership).length))
  const moves = found.ranges.reduce((sum, { best }) => addMoves(sum, best.moves), NO_MOVES)
  const notes = [...new Set([...found.reports.values()].flatMap((report) => report.notes))]
  const recent = [...found.reports.values()]
    .flatMap((report) => report.recent)
    .sort((a, b) => a.ageMs - b.ageMs)
    .slice(0, RECENT_MOVES_MAX)
  return {
    cluster: {
      id: cluster,
      replicas,
      policy,
      available,
      tolerates: available ? Math.min(...spare) : 0,
    },
    peers: peersOf(context, found),
    ranges: ranges.map((range) => rangeStatus(range, replicas)),
    balance: { ...moves, paused: context.cluster.admin.paused, notes, recent },
  }
}

export function hexBounds({ lo, hi }: Span): { lo: string; hi: string | undefined } {
  return { lo: keyHex(lo), hi: hi === END ? undefined : keyHex(hi) }
}

function caughtMoving({ ranges }: Survey): boolean {
  const { gaps, overlaps } = gapsAndOverlaps(ranges)
  return gaps.length + overlaps.length > 0 && ranges.every(({ primary }) => primary)
}

function peersOf({ rpc }: PeerContext, { reports, down, ranges }: Survey): PeerStatus[] {
  const members = ranges.flatMap(({ best }) => best.range.membership.members)
  return [...reports.keys(), ...down].sort(compareKeys).map((id) => {
    const report = reports.get(id)
    const held = members.filter(({ peer }) => peer === id)
    return {
      id,
      address: report?.info.address ?? rpc.addressBook.get(id)?.address ?? '',
      state: report ? (report.info.leaving ? 'leaving' : 'up') : 'down',
      load: report?.info.load ?? 0,
      served: report?.served ?? 0,
      zone: report?.info.zone ?? held[0]?.zone ?? '',
      copies: held.length,
    }
  })
}

function rangeStatus(view: RangeView, replicas: number): RangeStatus {
  const { best, primary, votersUp } = view
  const { range, keys, bytes, load } = best
  const state = primary === undefined ? 'unavailable' : votersUp < replicas ? 'under-replicated' : 'ok'
  const voters = votersOf(range.membership).map(({ peer }) => peer)
  const moving = best.outgoing !== undefined || best.incoming !== undefined
  return { id: range.id, ...hexBounds(view), primary, replicas: voters, keys, bytes, load, state, moving }
}
