import {
  addressesOf,
  addMoves,
  compareKeys,
  END,
  isEmpty,
  isJoining,
  isRelayed,
  keyHex,
  LEVEL_MAX,
  levelOf,
  majorityOf,
  NO_MOVES,
  type PeerStatus,
  type RangeStatus,
  type Span,
  type Status,
  sum,
  votersOf,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { RECENT_MOVES_MAX } from '../replica/recent-moves.js'
import { copyingOf } from './copying.js'
import { type Overlap, settledSurvey } from './overlaps.js'
import { gapsAndOverlaps, type RangeView, spanText, type Survey } from '../cluster/survey.js'
import { failuresTolerated } from './tolerance.js'

export async function clusterStatus(context: PeerContext): Promise<Status> {
  const found = await settledSurvey(context)
  const contested = new Set(found.overlaps.flatMap(({ older, newer }) => [older, newer]))
  const { cluster, replicas, policy } = context.settings
  const ranges = found.ranges.filter((range) => !isEmpty(range))
  const available =
    ranges.length > 0 &&
    contested.size === 0 &&
    ranges.every(({ primary }) => primary) &&
    (found.down.length === 0 || gapsAndOverlaps(ranges).gaps.length === 0)
  const relays = relaysOf(found)
  const spare = ranges.map(({ healthy, best }) =>
    failuresTolerated(healthy, majorityOf(votersOf(best.range.membership).length), relays),
  )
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
    peers: peersOf(context, found, relays),
    ranges: ranges.map((range) => rangeStatus(range, replicas, contested.has(range))),
    balance: { ...moves, paused: context.cluster.admin.paused, notes, recent },
    warnings: [
      ...new Set([
        ...found.overlaps.map(overlapText),
        ...upgradeWarnings(found),
        ...[...found.reports.values()].flatMap(({ warnings }) => warnings),
      ]),
    ],
    copying: copyingOf(found, context),
  }
}

export function hexBounds({ lo, hi }: Span): { lo: string; hi: string | undefined } {
  return { lo: keyHex(lo), hi: hi === END ? undefined : keyHex(hi) }
}

function overlapText({ older, newer, ...span }: Overlap): string {
  const ids = `${older.best.range.id} and ${newer.best.range.id}`
  return `ranges ${ids} both own the keys ${spanText(span)}; run \`rangewave recover\``
}

function upgradeWarnings({ reports }: Survey): string[] {
  const older = [...reports.values()].filter(({ info }) => levelOf(info) < LEVEL_MAX)
  return older.map(({ info }) => `peer ${info.peer} runs an older release, and new features wait until it is upgraded`)
}

/** Each relayed peer that answered, with those of its relays that did. */
function relaysOf({ reports }: Survey): Map<string, string[]> {
  const relayed = [...reports.values()].map(({ info }) => info).filter(isRelayed)
  return new Map(relayed.map(({ peer, reach }) => [peer, reach?.relays.filter((relay) => reports.has(relay)) ?? []]))
}

function peersOf(
  { rpc }: PeerContext,
  { reports, down, ranges }: Survey,
  relays: ReadonlyMap<string, string[]>,
): PeerStatus[] {
  const members = ranges.flatMap(({ best }) => best.range.membership.members)
  return [...reports.keys(), ...down].sort(compareKeys).map((id) => {
    const report = reports.get(id)
    const held = members.filter(({ peer }) => peer === id)
    const contact = report?.info ?? rpc.addressBook.get(id) ?? { address: '' }
    return {
      id,
      address: addressesOf(contact)[0] ?? contact.address,
      state: report ? (report.info.leaving ? 'leaving' : 'up') : 'down',
      load: report?.info.load ?? 0,
      served: report?.served ?? 0,
      zone: report?.info.zone ?? held[0]?.zone ?? '',
      copies: held.length,
      relayed: isRelayed(contact),
      relays: relays.get(id) ?? [],
    }
  })
}

function rangeStatus(view: RangeView, replicas: number, contested: boolean): RangeStatus {
  const { best, primary, healthy } = view
  const { range, keys, bytes } = best
  const load = range.membership.sharesReads ? sum(view.replicas.map(({ report }) => report.load)) : best.load
  const state =
    primary === undefined || contested ? 'unavailable' : healthy.length < replicas ? 'under-replicated' : 'ok'
  const voters = votersOf(range.membership).map(({ peer }) => peer)
  const { members } = range.membership
  const learners = members.filter(({ voter }) => !voter).map(({ peer }) => peer)
  const moving =
    best.outgoing !== undefined ||
    best.incoming !== undefined ||
    members.some((member) => isJoining(member) || member.purpose === 'lead' || member.purpose === 'copy')
  return { id: range.id, ...hexBounds(view), primary, replicas: voters, learners, keys, bytes, load, state, moving }
}
