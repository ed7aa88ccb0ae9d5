import {
  type CheckResult,
  idealLinks,
  ignoreExpected,
  inParallel,
  isEmpty,
  isJoining,
  type Link,
  COMPUTE_CHECKSUM,
  randomId,
  COLLECT_CHECKSUM,
  sleep,
  sum,
  votersOf,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { type RangeView, gapsAndOverlaps, spanText, type Survey, survey } from '../cluster/survey.js'
import { verifyIndexes } from '../indexes/verify.js'

/** A fault is reported once every survey has shown it for this many maintenance periods. */
const CONFIRM_PERIODS = 16
const LOOKS_MAX = 4 * CONFIRM_PERIODS
/** Each reads its whole range on every replica. Most of a small range's time is spent waiting for its followers. */
const CHECKSUMS_AT_ONCE = { large: 4, small: 64 }
const SMALL_BYTES_MAX = 2 * 1024 * 1024
/** Computing a checksum reads a whole replica. */
const CHECKSUM_TIMEOUT_MS = 30 * 60_000

/**
 * Verifies that ranges tile the key space, and checks links, replicas and indexes. A fault that a move could explain is surveyed
 * again.
 */
export async function checkCluster(context: PeerContext): Promise<CheckResult> {
  const { ports, tunables, tasks } = context
  const summed = new Set<string>()
  const damage: string[] = []
  let firstSeen = new Map<string, number>()
  for (let look = 1; ; look++) {
    const found = await survey(context, true)
    const ranges = found.ranges.filter((range) => !isEmpty(range))
    const unsummed = (): RangeView[] => ranges.filter(({ best }) => !summed.has(best.range.id))
    const compare = async (range: RangeView): Promise<void> => {
      const faults =
        range.primary === undefined ? undefined : await compareReplicas(context, range).catch(ignoreExpected)
      if (faults) summed.add(range.best.range.id)
      damage.push(...(faults ?? []))
    }
    const small = unsummed().filter(({ best }) => best.bytes <= SMALL_BYTES_MAX)
    const large = unsummed().filter(({ best }) => best.bytes > SMALL_BYTES_MAX)
    await inParallel(small, CHECKSUMS_AT_ONCE.small, compare)
    await inParallel(large, CHECKSUMS_AT_ONCE.large, compare)

    const nowMs = ports.clock.now()
    const unchecked = unsummed().flatMap(({ best, primary }) =>
      primary === undefined ? [] : [`the replicas of range ${best.range.id} could not be compared`],
    )
    const seen = [...shapeFaults(found, ranges, context.settings.replicas), ...unchecked]
    firstSeen = new Map(seen.map((fault) => [fault, firstSeen.get(fault) ?? nowMs]))
    const olderThan = (ms: number): string[] => seen.filter((fault) => nowMs - (firstSeen.get(fault) ?? nowMs) > ms)
    const patienceMs = CONFIRM_PERIODS * tunables.maintenanceMs
    const allPassing = seen.length === 0 || (look > 1 && olderThan(0).length === 0 && unsummed().length === 0)
    if (allPassing || olderThan(patienceMs).length > 0 || look === LOOKS_MAX) {
      const faults = [...new Set([...damage, ...olderThan(patienceMs / 2), ...unchecked])]
      if (faults.length === 0) faults.push(...(await verifyIndexes(context)))
      const keys = sum(ranges.map(({ best }) => best.keys))
      return { ok: faults.length === 0, faults, peers: found.reports.size, ranges: ranges.length, keys }
    }
    await sleep(ports.clock, tunables.maintenanceMs, tasks.signal)
  }
}

/** Each fault is worded so that it reads the same for as long as it lasts, and differently once there is progress. */
function shapeFaults({ reports, down, ranges: all }: Survey, ranges: RangeView[], replicas: number): string[] {
  const { gaps, overlaps } = gapsAndOverlaps(ranges)
  const faults = [
    ...down.map((peer) => `peer ${peer} does not answer`),
    ...gaps.map((gap) => `no range owns the keys ${spanText(gap)}`),
    ...overlaps.map((overlap) => `two ranges claim the keys ${spanText(overlap)}`),
  ]
  for (const { best } of all) {
    const handoff = best.outgoing ?? best.incoming
    if (handoff) faults.push(`range ${best.range.id} is stuck in handoff ${handoff.id} at piece ${handoff.sequence}`)
  }
  const wanted = Math.min(replicas, [...reports.values()].filter(({ info }) => !info.leaving).length)
  const descriptors = ranges.map(({ best }) => best.range)
  const isWhole = gaps.length === 0 && ranges.every(({ primary }) => primary !== undefined)
  ranges.forEach(({ best, primary, votersUp }, index) => {
    const { id, membership } = best.range
    const filling = membership.members.some(isJoining)
    if (primary === undefined) faults.push(`range ${id} has no primary`)
    if (votersUp < wanted && !filling) faults.push(`range ${id} has ${votersUp} of ${wanted} replicas`)
    if (!isWhole) return
    const [has, needs] = [best.links.map(linkText), idealLinks(descriptors, index).map(linkText)]
    for (const link of needs) if (!has.includes(link)) faults.push(`range ${id} lacks its ${link}`)
    for (const link of has) if (!needs.includes(link)) faults.push(`range ${id} has a wrong ${link}`)
  })
  return faults
}

/** Compares the replicas that answered the survey. Gives undefined if one of them could not be read. */
async function compareReplicas(context: PeerContext, { best, replicas }: RangeView): Promise<string[] | undefined> {
  const { router, rpc, ports, tunables } = context
  const id = randomId(ports.random)
  const range = await router.toRange(COMPUTE_CHECKSUM, best.range, { id }, router.within(2 * tunables.callTimeoutMs))
  const peers = votersOf(range.membership).filter(({ peer }) => replicas.some((replica) => replica.peer === peer))
  const routing = { range: range.id, visited: [] }
  const sums = await Promise.all(
    peers.map(async ({ peer }) => ({
      peer,
      ...(await rpc.call(peer, COLLECT_CHECKSUM, { id }, CHECKSUM_TIMEOUT_MS, routing)),
    })),
  )
  if (sums.length === 0) return undefined
  const faults = sums.flatMap(({ peer, faults }) => faults.map((fault) => `range ${range.id} on ${peer} ${fault}`))
  if (new Set(sums.map(({ digest }) => digest)).size === 1) return faults
  const odd = sums.filter(({ digest }) => 2 * sums.filter((other) => other.digest === digest).length <= sums.length)
  const verdict = odd.length < sums.length ? `; the odd one is on ${odd.map(({ peer }) => peer).join(' and ')}` : ''
  const digests = sums.map(({ peer, digest }) => `${digest.slice(0, 8)} on ${peer}`).join(', ')
  return [...faults, `the replicas of range ${range.id} differ: ${digests}${verdict}`]
}

function linkText({ level, side, to }: Link): string {
  return `${side} link at level ${level}, to range ${to.id}`
}
