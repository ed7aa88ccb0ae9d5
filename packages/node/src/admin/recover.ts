/**
 * Unsafe recovery of keys whose ranges have lost their majority for good.
 *
 * 1. Plan: survey the cluster, and find the gaps that no working range owns (recovery-plan.ts).
 * 2. Fence: record the gaps under a new generation, on every peer that answers. Each stops the replicas that the record
 *    covers, and from then on deals only with peers that know the record too (cluster/admission.ts). Once all
 *    have it, confirm it in a second round.
 * 3. For each gap, fill a new range from the surviving replicas (salvage.ts).
 * 4. Place it over the gap, at an epoch and a version far above any that the lost ranges can have reached.
 *
 * Invariant: among the peers of one generation, every key has at most one owner. Fenced replicas keep their data until
 * every key has one, so a recovery that is broken off can be run again.
 */
import {
  CLOSED,
  compareKeys,
  contains,
  DONE,
  type Infer,
  inParallel,
  isEmpty,
  LEVEL_1,
  type Loss,
  type Recovery,
  PLAN_RECOVERY,
  RangewaveError,
  RECOVER,
  type ReplicaReport,
  SALVAGE,
  type Span,
} from '@rangewave/protocol'
import type { Joiner } from '../cluster/joiner.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Gossip } from '../gossip/gossip.js'
import { settledSurvey } from './overlaps.js'
import { findGaps, type Gap, lossesOfOverlaps, lossOf } from './recovery-plan.js'
import { type Survey, survey } from '../cluster/survey.js'

/**
 * The lost replicas may have gone further than any survivor knows. These leave room for all that they can have done.
 */
const EPOCH_JUMP = 2 ** 24
const VERSION_JUMP = 2 ** 32

const GAPS_AT_ONCE_MAX = 8

const CALL_TIMEOUT_MS = 60_000
const RECOVERY_TIMEOUT_MS = 24 * 3600 * 1000

type ConfirmedGap = Gap & { loss: Loss }

interface Confirmed {
  gaps: ConfirmedGap[]
  found: Survey
}

/** Serves `recover`. */
export function serveRecovery(context: PeerContext, gossip: Gossip, joiner: Joiner, server: Server): void {
  const { rpc, router, self, ports, cluster } = context
  let recovering = false

  server.handle(PLAN_RECOVERY, async () => {
    const found = await settledSurvey(context)
    if (found.overlaps.length > 0) return { losses: lossesOfOverlaps(found.overlaps) }
    return { losses: findGaps(found).map((gap) => lossOf(gap, found)) }
  })

  server.handle(RECOVER, async ({ losses }, caller) => {
    const found = await survey(context)
    // One peer does all recovering, so that two operators cannot fill one gap twice.
    const [first = self.peer] = [...found.reports.keys()].sort(compareKeys)
    if (first !== self.peer && !found.reports.has(caller.peer)) {
      return rpc.call(first, RECOVER, { losses }, RECOVERY_TIMEOUT_MS)
    }
    if (recovering) throw new RangewaveError('REFUSED', 'a recovery is under way')
    recovering = true
    try {
      for (const loss of losses) if (loss.overlappedBy !== undefined) await giveWay(loss)
      await recover(losses.filter(({ overlappedBy }) => overlappedBy === undefined))
      return {}
    } finally {
      recovering = false
    }
  })

  /** The survey is repeated before each step that cannot be undone. */
  async function recover(losses: readonly Loss[]): Promise<void> {
    if (losses.length === 0) return
    const planned = await confirm(losses)
    const spans = planned.gaps.map(({ lo, hi }) => ({ lo, hi }))
    const lost = [...new Set(planned.gaps.flatMap(({ rangeIds }) => rangeIds))]
    const epoch = await fence(planned.found, { spans, lost })
    await closeReservations(await confirm(losses))
    const { gaps, found } = await confirm(losses)
    const version = Math.max(0, ...replicasIn(found).map((replica) => replica.version)) + VERSION_JUMP
    await inParallel(gaps, GAPS_AT_ONCE_MAX, (gap) => replace(gap, epoch, version))
  }

  async function replace(gap: ConfirmedGap, epoch: number, version: number): Promise<void> {
    const { loss } = gap
    await joiner.withNewRange(async (primary) => {
      // The retry records are not salvaged, so no earlier write may be tried again.
      const horizonMs = Math.max(await fill(primary, gap), ports.clock.now())
      await closeReservations(await confirm([loss]))
      if (cluster.generation !== epoch) throw changed()
      const placed = await primary.submit({ type: 'place', lo: gap.lo, hi: gap.hi, epoch, version, horizonMs })
      if (placed !== DONE) throw new RangewaveError('UNAVAILABLE', 'the new range was given up; run recover again')
      ports.log.warn(
        { range: primary.replica.id, replaces: loss.ranges, keys: primary.state.keys },
        'recovered lost keys',
      )
    })
  }

  async function confirm(losses: readonly Loss[]): Promise<Confirmed> {
    const found = await settledSurvey(context)
    const present = findGaps(found).map((gap) => ({ gap, now: lossOf(gap, found) }))
    const gaps = losses.map((loss) => {
      const same = present.find(
        ({ now }) => now.lo === loss.lo && now.hi === loss.hi && now.ranges.every((id) => loss.ranges.includes(id)),
      )
      // A survivor that has gone silent may hold the only copy of some keys.
      if (!same || !loss.survivors.every((peer) => found.reports.has(peer))) throw changed()
      return { ...same.gap, loss }
    })
    return { gaps, found }
  }

  /** Stops the older of two ranges that overlap. Keys that only it owned are left for the next recovery. */
  async function giveWay({ ranges: lost }: Loss): Promise<void> {
    const found = await settledSurvey(context)
    if (!lossesOfOverlaps(found.overlaps).some(({ ranges }) => ranges.join() === lost.join())) throw changed()
    await fence(found, { spans: [], lost })
  }

  /** After this the lost ranges cannot come back. Gives the new generation. */
  async function fence(found: Survey, record: Omit<Recovery, 'generation' | 'working' | 'confirmed'>): Promise<number> {
    const highest = Math.max(cluster.generation, ...replicasIn(found).map(({ range }) => range.epoch))
    // The random part tells apart two recoveries that were made without knowledge of each other.
    const generation = highest + Math.floor((1 + ports.random()) * EPOCH_JUMP)
    const working = [...found.heard].filter(([, { primary }]) => primary !== undefined).map(([id]) => id)
    const earlier = cluster.admin.recoveries
    for (const confirmed of [false, true]) {
      const recoveries = [...earlier, { ...record, generation, working, confirmed }]
      cluster.merge({ recoveries, retired: cluster.level === LEVEL_1 ? record.lost : [] })
      await context.store.synced()
      if ((await gossip.exchangeWith(found.reports.keys())) < found.reports.size - 1) {
        throw new RangewaveError('UNAVAILABLE', 'a peer stopped answering; run recover again')
      }
      if (cluster.generation !== generation) throw changed()
    }
    return generation
  }

  /** After this no piece of a lost range can move a neighbour's bounds. */
  async function closeReservations({ gaps, found }: Confirmed): Promise<void> {
    for (const { best, primary } of found.ranges) {
      const { incoming } = best
      if (primary === undefined || !incoming || !gaps.some(({ rangeIds }) => rangeIds.includes(incoming.source.id)))
        continue
      await router.toRange(CLOSED, best.range, { id: incoming.id }, router.within(CALL_TIMEOUT_MS))
    }
  }

  /** Each stretch comes from the source that held it at the highest epoch. Gives the sources' latest stamp. */
  async function fill(primary: Primary, gap: Gap): Promise<number> {
    const partsOfSources = await Promise.all(
      gap.sources.map(async ({ peer, report }) => {
        const routing = { range: report.range.id, visited: [] }
        const found = []
        for (let part = 0; part < (found[0]?.parts ?? 1); part++) {
          const read = async ({ lo, hi }: Span): Promise<Infer<typeof SALVAGE.output>> =>
            rpc.call(peer, SALVAGE, { lo, hi, part }, CALL_TIMEOUT_MS, routing)
          found.push({ ...(await read({ lo: gap.lo, hi: gap.lo })), read, part })
        }
        return found
      }),
    )
    const sources = partsOfSources.flat()
    // What a lagging log splits off is that range as it began, so a replica of the range itself is at least as new.
    sources.sort((a, b) => b.epoch - a.epoch || Number(a.part > 0) - Number(b.part > 0))
    const inner = sources.flatMap(({ lo, hi }) => [lo, hi]).filter((key) => contains(gap, key))
    const cuts = [...new Set([gap.lo, ...inner, gap.hi])].sort(compareKeys)
    for (const [index, start] of cuts.entries()) {
      const source = sources.find((each) => contains(each, start))
      for (const span = { lo: start, hi: cuts[index + 1] ?? start }; source && !isEmpty(span);) {
        const { rows, commits, catalog, reached } = await source.read(span)
        await primary.submit({ type: 'fill', rows, commits, catalog })
        span.lo = reached
      }
    }
    return Math.max(0, ...sources.map(({ stampMs }) => stampMs))
  }
}

function replicasIn({ reports }: Survey): ReplicaReport[] {
  return [...reports.values()].flatMap(({ replicas }) => replicas)
}

function changed(): RangewaveError {
  return new RangewaveError('REFUSED', 'the cluster has changed since the plan was made; run recover again')
}
