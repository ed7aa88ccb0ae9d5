/** The experiment of Ganesan, Bawa and Garcia-Molina, on real peers: a store grows, churns, and shrinks again. */
import {
  type Key,
  keyBytes,
  midpoint,
  type PolicyName,
  type Random,
  randomId,
  SIZE_MIN,
  type Span,
  sum,
  type Tunables,
} from '@rangewave/protocol'
import { seededRandom } from '../world/random.js'
import { EvenCluster, type Owner } from './even-cluster.js'
import { firstWhere } from './queries.js'
import { gini, maxOverMean } from './statistics.js'
import { countMessages, type MessageCounts } from './traffic-count.js'

export const STORAGE_WORKLOADS = ['zipfian', 'hotspot', 'shearstress'] as const

export interface StorageExperiment {
  workload: (typeof STORAGE_WORKLOADS)[number]
  policy: PolicyName
  seed: number
  peers: number
  /** Operations in each of the three phases, and so the most keys that are added. */
  keys: number
}

/** Taken once moves have settled. */
export interface StorageSample {
  operations: number
  /** Largest over smallest, with fewer than `SIZE_MIN` keys counting as that many. */
  ratio: number
  gini: number
  maxOverMean: number
  keysMoved: number
}

export interface StorageRun {
  /** The worst of all samples. */
  ratioMax: number
  /** Keys moved per operation, in the dearest phase. */
  movedPerOperation: number
  keysMoved: number
  nix: number
  mig: number
  /** Samples before which moves did not settle in time. */
  unsettled: number
  counts: MessageCounts
  timeline: StorageSample[]
}

const PHASES = ['growing', 'steady', 'shrinking'] as const
const SAMPLES_PER_PHASE = 2
const OPERATION_MS = 2
const KEYS_AT_START = 10
const ZIPF_VALUES = 10_000
/** Long enough for news of the lightest peer to reach the heaviest. */
const QUIET_MS = 18_000
const SETTLE_MAX_MS = 300_000

/** No peer fails here, so the timers that watch for that are slow. Gossip is thinned to save time. */
const TUNABLES: Partial<Tunables> = {
  // The paper's system gives no estimates, so no walks are made for those.
  weightWalksPerSecond: 0,
  tickMs: 10_000,
  maintenanceMs: 10_000,
  pingMs: 60_000,
  linkRepairFirstMs: 250_000,
  linkRepairCapMs: 3_600_000,
  gossipMs: 2000,
  peerInfoTtlMs: 20_000,
  peerInfosKeptMax: 12,
  peerInfosSentMax: 8,
  balanceMs: 1000,
  balanceBackoffCapMs: 4000,
}

export function runStorageExperiment(experiment: StorageExperiment): Promise<StorageRun> {
  const { workload, peers } = experiment
  const random = seededRandom(experiment.seed)
  const zipfKey = zipfKeys(random)
  /** All that is stored, in order. */
  const stored = Array.from({ length: KEYS_AT_START * peers }, zipfKey).sort()
  const cluster = new EvenCluster({ ...experiment, keys: [...stored], tunables: TUNABLES })
  const { world, moves } = cluster
  const placeOf = (boundary: Key): number => firstWhere(stored, (key) => key >= boundary)

  /** Where the next operation goes. The hot peer's keys run out at times, and then its deletes go elsewhere. */
  function spanFor(inserting: boolean): Span | undefined {
    if (workload === 'zipfian') return undefined
    const able = ({ state }: Owner): boolean => (inserting ? midpoint(state) !== undefined : state.keys > 0)
    const hot = workload === 'hotspot' ? cluster.components()[peers >> 1]?.replicas.primaries().find(able) : undefined
    if (hot || workload === 'hotspot') return hot?.state
    const owners = cluster.components().flatMap(({ replicas }) => replicas.primaries())
    const sign = inserting ? 1 : -1
    return owners.reduce(
      (best: Owner | undefined, owner) =>
        (!best || sign * (owner.state.keys - best.state.keys) > 0) && able(owner) ? owner : best,
      undefined,
    )?.state
  }

  function nextInsert(): Key {
    const span = spanFor(true)
    const key = span ? keyWithin(span, random) : zipfKey()
    stored.splice(placeOf(key), Number(stored[placeOf(key)] === key), key)
    return key
  }

  function nextDelete(): Key {
    const span = spanFor(false)
    const [from, to] = span ? [placeOf(span.lo), placeOf(span.hi)] : [0, stored.length]
    return stored.splice(Math.min(stored.length - 1, from + Math.floor(random() * (to - from))), 1)[0] ?? zipfKey()
  }

  async function settle(): Promise<boolean> {
    const sinceMs = world.nowMs
    while (world.nowMs - sinceMs < SETTLE_MAX_MS) {
      await world.sleep(QUIET_MS / 6)
      const still = world.nowMs - Math.max(sinceMs, moves.lastMs) >= QUIET_MS
      if (still && cluster.ownersByPeer().length === peers) return true
    }
    return false
  }

  async function main(): Promise<StorageRun> {
    await cluster.bootstrap()
    const db = await cluster.client()
    const counts = countMessages(world, 0)
    cluster.resumeBalancing()
    const timeline: StorageSample[] = []
    const perOperation: number[] = []
    let operations = 0
    let unsettled = 0
    for (const phase of PHASES) {
      const before = { operations, keys: moves.keys }
      for (let sample = 1; sample <= SAMPLES_PER_PHASE; sample++) {
        for (; operations < before.operations + (sample * experiment.keys) / SAMPLES_PER_PHASE; operations++) {
          const inserting = phase === 'steady' ? operations % 2 === 0 : phase === 'growing'
          const done = inserting ? db.put(keyBytes(nextInsert()), '') : db.del(keyBytes(nextDelete()))
          await Promise.all([done, world.sleep(OPERATION_MS)])
        }
        if (!(await settle())) unsettled++
        const sizes = cluster.ownersByPeer().map((owners) => sum(owners.map(({ state }) => state.keys)))
        const ratio = Math.max(...sizes) / Math.max(SIZE_MIN, Math.min(...sizes))
        timeline.push({ operations, ratio, gini: gini(sizes), maxOverMean: maxOverMean(sizes), keysMoved: moves.keys })
      }
      perOperation.push((moves.keys - before.keys) / (operations - before.operations))
    }
    const ratioMax = Math.max(...timeline.map(({ ratio }) => ratio))
    const { nix, mig, keys: keysMoved } = moves
    return { ratioMax, movedPerOperation: Math.max(...perOperation), keysMoved, nix, mig, unsettled, counts, timeline }
  }

  return world.run(main, { limitMs: Infinity })
}

/** A Zipfian value, and a random part that makes the key unique. */
function zipfKeys(random: Random): () => Key {
  const weights = Array.from({ length: ZIPF_VALUES }, (_, rank) => 1 / (rank + 1))
  const total = sum(weights)
  let below = 0
  const cumulative = weights.map((weight) => (below += weight) / total)
  return () => {
    const lot = random()
    return `${String(firstWhere(cumulative, (share) => share > lot)).padStart(5, '0')}/${randomId(random)}`
  }
}

/** Halves the span at random, often enough that the key is almost surely new. */
function keyWithin(span: Span, random: Random): Key {
  let { lo, hi } = span
  for (let step = 0; step < 24; step++) {
    const middle = midpoint({ lo, hi }) ?? lo
    if (step === 23 || random() < 1 / 2) lo = middle
    else hi = middle
  }
  return lo
}
