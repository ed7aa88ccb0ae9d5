import { type Copying, EVENING_ENDS, isJoining, sum } from '@rangewave/protocol'
import type { Survey } from '../cluster/survey.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'

/** The pace is an average that starts from nothing, so a lower one would promise hours. */
const TELLING_BYTES_PER_SECOND = 128 * 1024

/** How far joins, leaves and repair have got. Undefined while no copy is being made. */
export function copyingOf({ ranges, reports }: Survey, context: PeerContext): Copying | undefined {
  const learners = ranges.flatMap(({ best }) => best.membership.members.filter(isJoining).map(() => best.bytes))
  if (learners.length === 0) return undefined
  const staying = [...reports.values()].map(({ info }) => info).filter(({ leaving }) => !leaving)
  const stayers = new Set(staying.map(({ peer }) => peer))
  const wanted = Math.min(context.settings.replicas, staying.length)
  const missing = ranges.map(({ best }) => {
    const kept = best.membership.members.filter(({ peer, purpose }) => stayers.has(peer) && purpose !== 'reads')
    return Math.max(0, wanted - kept.length) * best.bytes
  })
  const meanFill = sum(staying.map(({ stored = 0 }) => stored)) / sum(staying.map(({ capacity }) => capacity))
  const shortfalls = staying.map(({ stored = 0, capacity }) =>
    Math.max(0, EVENING_ENDS.under * meanFill * capacity - stored),
  )
  const unbegun = Math.max(sum(missing), hasManyRanges(context) ? sum(shortfalls) : 0)
  const total = (field: 'arrivedBytes' | 'arrivingPerSecond'): number =>
    sum([...reports.values()].map((report) => report[field] ?? 0))
  const bytesLeft = Math.round(unbegun + Math.max(0, sum(learners) - total('arrivedBytes')))
  const bytesPerSecond = Math.round(total('arrivingPerSecond'))
  const secondsLeft = bytesPerSecond >= TELLING_BYTES_PER_SECOND ? Math.ceil(bytesLeft / bytesPerSecond) : undefined
  return { copies: learners.length, bytesLeft, bytesPerSecond, secondsLeft }
}
