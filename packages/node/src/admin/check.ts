import {
  type CheckResult,
  END,
  idealLinks,
  ignoreExpected,
  inParallel,
  isEmpty,
  keyHex,
  type Link,
  MARK_SUM,
  randomId,
  READ_SUM,
  sleep,
  type Span,
  sum,
  votersOf,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import { type RangeView, seams, type Survey, survey } from './survey.js'

/** A fault is lasting once it has been seen in every look for this many upkeeps. */
const PATIENCE_IN_UPKEEPS = 16
const LOOKS_MAX = 4 * PATIENCE_IN_UPKEEPS
const SUMS_AT_ONCE = 4
/** Summing reads a whole copy. */
const SUM_TIMEOUT_MS = 30 * 60_000

/** Verifies tiling, links and copies. What is wrong only in passing, as ranges move, is looked at again. */
export async function checkCluster(core: Core): Promise<CheckResult> {
  const { ports, tunables, tasks } = core
  const summed = new Set<string>()
  const damage: string[] = []
  let firstSeen = new Map<string, number>()
  for (let look = 1; ; look++) {
    const found = await survey(core, true)
    const ranges = found.ranges.filter((range) => !isEmpty(range))
    const unsummed = (): RangeView[] => ranges.filter(({ best }) => !summed.has(best.range.id))
    await inParallel(unsummed(), SUMS_AT_ONCE, async (range) => {
      const faults = range.primary === undefined ? undefined : await compareCopies(core, range).catch(ignoreExpected)
      if (faults) summed.add(range.best.range.id)
      damage.push(...(faults ?? []))
    })

    const nowMs = ports.clock.now()
    const unchecked = unsummed().flatMap(({ best, primary }) =>
      primary === undefined ? [] : [`the copies of range ${best.range.id} could not be compared`],
    )
    const seen = [...shapeFaults(found, ranges, core.settings.replicas), ...unchecked]
    firstSeen = new Map(seen.map((fault) => [fault, firstSeen.get(fault) ?? nowMs]))
    const olderThan = (ms: number): string[] => seen.filter((fault) => nowMs - (firstSeen.get(fault) ?? nowMs) > ms)
    const patienceMs = PATIENCE_IN_UPKEEPS * tunables.upkeepMs
    const allPassing = seen.length === 0 || (look > 1 && olderThan(0).length === 0 && unsummed().length === 0)
    if (allPassing || olderThan(patienceMs).length > 0 || look === LOOKS_MAX) {
      const faults = [...new Set([...damage, ...olderThan(patienceMs / 2), ...unchecked])]
      const keys = sum(ranges.map(({ best }) => best.keys))
      return { ok: faults.length === 0, faults, peers: found.reports.size, ranges: ranges.length, keys }
    }
    await sleep(ports.clock, tunables.upkeepMs, tasks.signal)
  }
}

/** Each fault is worded so that it reads the same for as long as it lasts, and differently once there is progress. */
function shapeFaults({ reports, down, ranges: all }: Survey, ranges: RangeView[], replicas: number): string[] {
  const { gaps, overlaps } = seams(ranges)
  const faults = [
    ...down.map((peer) => `peer ${peer} does not answer`),
    ...gaps.map((gap) => `no range owns the keys ${spanText(gap)}`),
    ...overlaps.map((overlap) => `two ranges claim the keys ${spanText(overlap)}`),
  ]
  for (const { best } of all) {
    const handoff = best.giving ?? best.taking
    if (handoff) faults.push(`range ${best.range.id} is stuck in handoff ${handoff.id} at piece ${handoff.sequence}`)
  }
  const wanted = Math.min(replicas, [...reports.values()].filter(({ card }) => !card.leaving).length)
  const descriptors = ranges.map(({ best }) => best.range)
  ranges.forEach(({ best, primary, votersUp }, index) => {
    const { id, membership } = best.range
    const filling = votersOf(membership).length < membership.members.length
    if (primary === undefined) faults.push(`range ${id} has no primary`)
    if (votersUp < wanted && !filling) faults.push(`range ${id} has ${votersUp} of ${wanted} copies`)
    if (primary === undefined || gaps.length > 0 || ranges.some((other) => other.primary === undefined)) return
    const [has, needs] = [best.links.map(linkText), idealLinks(descriptors, index).map(linkText)]
    for (const link of needs) if (!has.includes(link)) faults.push(`range ${id} lacks its ${link}`)
    for (const link of has) if (!needs.includes(link)) faults.push(`range ${id} has a wrong ${link}`)
  })
  return faults
}

/** Compares the copies that answered the survey. Gives undefined if one of them could not be read. */
async function compareCopies(core: Core, { best, copies }: RangeView): Promise<string[] | undefined> {
  const { router, rpc, ports, tunables } = core
  const id = randomId(ports.random)
  const range = await router.toRange(MARK_SUM, best.range, { id }, router.within(2 * tunables.callTimeoutMs))
  const peers = votersOf(range.membership).filter(({ peer }) => copies.some((copy) => copy.peer === peer))
  const heading = { range: range.id, trail: [] }
  const sums = await Promise.all(
    peers.map(async ({ peer }) => ({ peer, ...(await rpc.call(peer, READ_SUM, { id }, SUM_TIMEOUT_MS, heading)) })),
  )
  if (sums.length === 0) return undefined
  const faults = sums.flatMap(({ peer, faults }) => faults.map((fault) => `range ${range.id} on ${peer} ${fault}`))
  if (new Set(sums.map(({ digest }) => digest)).size === 1) return faults
  const digests = sums.map(({ peer, digest }) => `${digest.slice(0, 8)} on ${peer}`).join(', ')
  return [...faults, `the copies of range ${range.id} differ: ${digests}`]
}

function spanText({ lo, hi }: Span): string {
  return `from ${lo === '' ? 'the start' : `0x${keyHex(lo)}`} to ${hi === END ? 'the end' : `0x${keyHex(hi)}`}`
}

function linkText({ level, side, to }: Link): string {
  return `${side} link at level ${level}, to range ${to.id}`
}
