/** The experiment of Konstantinou, Tsoumakos and Koziris, on real peers. docs/balancing.md says where it differs. */
import { GET, ignoreExpected, type Key, pick, type PolicyName, sum, type Tunables } from '@rangewave/protocol'
import { EvenCluster, type Owner } from './even-cluster.js'
import { firstWhere, loadsOf, makeQueries, type Query, type QueryMix, type QueryShape } from './queries.js'
import { gini, maxOverMean } from './statistics.js'
import { countMessages, type MessageCounts, paperCount } from './traffic-count.js'
import { seededRandom } from '../world/random.js'

export interface LoadExperiment extends QueryShape {
  policy: PolicyName
  seed: number
  peers: number
  threshold: number
  /** Seconds that load is averaged over, and after which an unfinished run is given up. */
  window: number
  limit: number
  /** The share of queries that is really routed from a random peer, carrying hints. */
  routed: number
  /** Called for each simulated second. */
  onSample?: (sample: LoadSample) => void
}

export interface LoadSample {
  seconds: number
  overloaded: number
  /** Of the true loads, not the peers' own averages. */
  gini: number
  maxOverMean: number
  keysMoved: number
  messages: number
}

export interface LoadRun extends LoadSample {
  /** `quiet` is `item`'s end: 50 s without a move. Its time is then that of the last move. */
  ending: 'balanced' | 'quiet' | 'limit'
  nix: number
  mig: number
  counts: MessageCounts
  /** The bytes that helpers' shares had, over those that a random choice of side would have had. */
  sideRatio: number
  timeline: LoadSample[]
}

const SECOND_MS = 1000
const LEAD_IN_SECONDS = 10
const JUMP_SECONDS = 120
const QUIET_SECONDS = 50
/** A peer is balanced when its own average is within this of `thres`, and its true load within the second. */
const MEASURED_MAX = 1.05
const TRUE_MAX = 1.15

/** A hop takes a second here, about a thousand times as long as on a LAN, so the timers stretch too. */
const PAPER_TUNABLES: Partial<Tunables> = {
  tickMs: 10_000,

  holdMs: 4000,
  callTimeoutMs: 60_000,
  pingMs: 600_000,
  channelIdleMs: 3_600_000,
  maintenanceMs: 20_000,
  linkRepairFirstMs: 250_000,
  linkRepairCapMs: 3_600_000,
  gossipMs: 30_000,
  peerInfoTtlMs: 300_000,
  peerInfosKeptMax: 16,
  peerInfosSentMax: 8,
  loadFloor: 10,
  balanceMs: 1000,
  balancePatienceMs: 0,
  balanceBackoffCapMs: 8000,
  lockLeaseMs: 90_000,
  // The paper's loads are all at a key's owner.
  readersMax: 0,
  // The paper's system gives no estimates, so no walks are made for those.
  weightWalksPerSecond: 0,
}

export function runLoadExperiment(experiment: LoadExperiment): Promise<LoadRun> {
  const { window, limit, threshold, routed } = experiment
  const random = seededRandom(experiment.seed)
  const { keys, later, ...first } = makeQueries(experiment, random)
  const tunables = { ...PAPER_TUNABLES, loadWindowMs: window * SECOND_MS }
  const cluster = new EvenCluster({ ...experiment, keys, tunables })
  const { world, moves } = cluster
  const placeOf = (boundary: Key): number => firstWhere(keys, (key) => key >= boundary)
  let { mix } = first
  let loadBelow = mix.loadBelow()
  const sides = { chosen: 0, random: 0 }
  cluster.logListeners.push(({ message, fields }) => {
    if (message !== 'chose a side') return
    sides.chosen += Number(fields.bytes)
    sides.random += Number(fields.meanBytes)
  })

  /** The queries of the first window are drawn, and written straight into the load summaries. */
  function warmUp(): void {
    const served = loadsOf(keys.length, mix.draw(random, window), () => 1)
    for (const { replica, state } of cluster.owners()) {
      const from = placeOf(state.lo)
      const points = keys
        .slice(from, placeOf(state.hi))
        .map((key, at) => ({ key, load: (served[from + at] ?? 0) / window }))
      replica.load.add(points.filter(({ load }) => load > 0))
    }
  }

  /** Every key of a query counts toward its owner's load. A routed one really fetches its first key. */
  async function serveOneSecond(queries: QueryMix): Promise<void> {
    const peers = cluster.components()
    const owners = cluster
      .owners()
      .map(({ replica, state }) => ({ replica, from: placeOf(state.lo), to: placeOf(state.hi) }))
    const route = ({ start }: Query): void => {
      const { context } = pick(random, peers) ?? {}
      const routing = { key: keys[start], visited: [] }
      world.after(
        random() * SECOND_MS,
        () => void context?.rpc.call(context.self.peer, GET, {}, undefined, routing).catch(ignoreExpected),
      )
    }
    for (const query of queries.draw(random, 1)) {
      const end = query.start + query.count
      const start = random() < routed ? (route(query), query.start + 1) : query.start
      for (let at = firstWhere(owners, ({ to }) => to > start), owner; (owner = owners[at]) && owner.from < end; at++) {
        owner.replica.load.record(keys.slice(Math.max(start, owner.from), Math.min(end, owner.to)), (key) => key)
      }
    }
    await world.sleep(SECOND_MS)
  }

  const trueLoad = (owners: readonly Owner[]): number =>
    sum(owners.map(({ state }) => (loadBelow[placeOf(state.hi)] ?? 0) - (loadBelow[placeOf(state.lo)] ?? 0)))

  /** A key that is over `thres` by itself counts as `thres`. */
  function isOverloaded(owners: readonly Owner[]): boolean {
    const rate = sum(owners.map(({ replica }) => replica.load.rate))
    if (rate <= MEASURED_MAX * threshold) return trueLoad(owners) > TRUE_MAX * threshold
    const hottest = Math.max(0, ...owners.flatMap(({ replica }) => replica.load.points().map(({ load }) => load)))
    return rate - Math.max(0, hottest - threshold) > MEASURED_MAX * threshold
  }

  async function main(): Promise<LoadRun> {
    await cluster.bootstrap()
    // Gossip runs fast for a few rounds, so that peers know as many others as they would after a long warm-up.
    for (let round = 0; round < 3; round++)
      await Promise.all(
        cluster
          .components()
          .map(({ gossip }) => gossip.exchangeWith([pick(random, cluster.components())?.context.self ?? ''])),
      )
    warmUp()
    countMessages(world, SECOND_MS)
    for (let second = 0; second < LEAD_IN_SECONDS; second++) await serveOneSecond(mix)
    const counts = countMessages(world, SECOND_MS)
    const startMs = world.nowMs
    cluster.resumeBalancing()

    const timeline: LoadSample[] = []
    for (let seconds = 0; ; seconds++) {
      if (later && seconds === JUMP_SECONDS) loadBelow = (mix = later).loadBelow()
      const owners = cluster.ownersByPeer()
      const migrating = experiment.peers - owners.length
      const loads = [...owners.map(trueLoad), ...new Array<number>(Math.max(0, migrating)).fill(0)]
      const overloaded = owners.filter(isOverloaded).length
      const shape = { gini: gini(loads), maxOverMean: maxOverMean(loads) }
      const sample = { seconds, overloaded, ...shape, keysMoved: moves.keys, messages: paperCount(counts) }
      timeline.push(sample)
      experiment.onSample?.(sample)
      const jumped = !later || mix === later
      const balanced = jumped && overloaded === 0 && migrating === 0
      const quiet = jumped && experiment.policy === 'item' && world.nowMs - moves.lastMs >= QUIET_SECONDS * SECOND_MS
      if (balanced || quiet || seconds >= limit) {
        const ending = balanced ? 'balanced' : quiet ? 'quiet' : 'limit'
        const last = (ending === 'quiet' && timeline[Math.ceil((moves.lastMs - startMs) / SECOND_MS)]) || sample
        const sideRatio = sides.random > 0 ? sides.chosen / sides.random : 1
        return { ...last, ending, nix: moves.nix, mig: moves.mig, counts, sideRatio, timeline }
      }
      await serveOneSecond(mix)
    }
  }

  return world.run(main, { limitMs: Infinity })
}
