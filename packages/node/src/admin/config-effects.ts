import { majorityOf, rangeBytesOf, RangewaveError, Settings, sum } from '@rangewave/protocol'
import type { Survey } from '../cluster/survey.js'

/** Each replica costs idle CPU, and ranges are far quicker split than folded. */
const REPLICAS_PER_PEER_MAX = 2000

/** Refuses settings that would cut the present store into more ranges than its peers can run. */
export function checkRangeCount(before: Settings, after: Settings, found: Survey): void {
  const splitBytesOf = (settings: Settings): number => (settings.policy === 'auto' ? rangeBytesOf(settings) : Infinity)
  if (splitBytesOf(after) >= splitBytesOf(before)) return
  const share = Math.min(1, after.replicas / found.reports.size)
  const count = Math.round((share * bytesOf(found)) / splitBytesOf(after))
  if (count <= REPLICAS_PER_PEER_MAX) return
  throw new RangewaveError(
    'REFUSED',
    `each peer would hold at least ${count} ranges, and ${REPLICAS_PER_PEER_MAX} is the most; choose a larger range-mb`,
  )
}

/** What an operator should know about a change. `now` differs from `asked` if another change was made at the same time. */
export function notesOn({ before, asked, now }: Record<'before' | 'asked' | 'now', Settings>, found: Survey): string[] {
  const { replicas, policy } = now
  const staying = [...found.reports.values()].filter(({ info }) => !info.leaving).length
  const notes: string[] = []
  if (Buffer.compare(Settings.encode(asked), Settings.encode(now)) !== 0) {
    notes.push('another change was made at the same time, and has won')
  }
  if (replicas !== before.replicas && replicas > staying) {
    notes.push(`${replicas} replicas need ${replicas} peers; with ${staying} up, ranges stay under-replicated`)
  }
  if (replicas < before.replicas && majorityOf(replicas) === replicas) {
    notes.push(
      replicas === 1
        ? 'with 1 replica, a peer that is lost takes its keys with it'
        : 'with 2 replicas, a range stops when either of its peers does',
    )
  }
  if (before.policy === 'auto' && policy !== 'auto' && found.ranges.length > staying) {
    notes.push(`${policy} keeps one range a peer, so ${found.ranges.length} ranges now merge, which copies their rows`)
  }
  if (rangeBytesOf(now) !== rangeBytesOf(before) && policy !== 'auto') {
    notes.push('range-mb has no effect until the policy is auto')
  }
  if (found.down.length > 0) {
    notes.push(`the change reaches ${found.down.join(' and ')}, now down, on their return`)
  }
  return notes
}

function bytesOf({ ranges }: Survey): number {
  return sum(ranges.map(({ best }) => best.bytes))
}
