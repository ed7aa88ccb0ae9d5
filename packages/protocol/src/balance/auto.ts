import { opposite, type Side } from '../base/keys.js'
import { HELPERS_MAX, helpersFor, nix, PROBES_MAX, TTL } from './nixmig.js'
import {
  type WaveContext,
  isLight,
  type Mig,
  migrations,
  type Move,
  type Nix,
  type HelperAssignment,
  type PeerLoad,
  sumOf,
} from './plan.js'
import { costOf } from './cost-model.js'

/** An overload up to this many times `thres` goes to neighbours first, since a helper would be left half idle. */
const SLIGHT = 1.5
/** A peer with this many times the bytes of the probed one costs too much to migrate. */
const DEAR = 2
/** After this many failures there is taken to be no room, and neighbours even out above their `thres`. */
const FAILURES_BEFORE_EVENING = 4
/** Even then a peer must be this many times fuller than they are on average. */
const UNEVEN = 1.2
const FAILURES_BEFORE_PUSHING = 3
const PROBE_ROUNDS_MAX = 4
/** Peers filled to at most this share of `thres` are probed first. Fuller ones seldom fit into a neighbour. */
const IDLE = 1 / 4

/**
 * NIXMIG's waves, changed to move less: helpers come straight to the overloaded peer, the smallest ranges are the
 * ones to migrate, and neighbours take only what they have room for.
 */
export async function auto(context: WaveContext): Promise<Move[]> {
  const { own, failures } = context
  // Room may lie out of reach, and no two light peers side by side. Then the excess is pushed on, but never a hot key.
  if (failures >= FAILURES_BEFORE_PUSHING && failures % 2 === 1 && own.hottest < own.thres / 2) return nix(context)
  const slight = own.cost <= SLIGHT * own.thres
  // A plan for neighbours can look sound and yet find no key to cut at, so they do not always come first.
  const steps = slight && failures % 2 === 0 ? [askNeighbours, askHelpers] : [askHelpers, askNeighbours]
  // A great overload in a large cluster is soon helped from afar, and asking neighbours would only delay that.
  if (!slight && failures < 2 && context.hints().length > 0) steps.pop()
  for (const step of steps) {
    const moves = await step(context)
    if (moves.length > 0) return moves
  }
  return []
}

/**
 * Passes as much of the first peer's excess down a chain as fits under `fill` times each `thres`.
 * The far end goes first, so that no peer is overloaded on the way, or left so if a move fails.
 */
function fillingWave(first: PeerLoad, chain: readonly PeerLoad[], side: Side, fill: number, slack: number): Nix[] {
  const fillMaxOf = (peer: PeerLoad): number => fill * peer.thres * (1 + (3 / 4) * slack)
  const roomIn = (peer: PeerLoad): number => {
    const fitsOneKey = fillMaxOf(peer) - peer.cost >= first.step
    return fitsOneKey ? Math.max(first.step, fill * peer.thres - peer.cost) : 0
  }
  // What each peer can take: its own room, and as much more as it can pass on beforehand.
  const intake = chain.map(() => 0)
  chain.toReversed().forEach((peer, back) => {
    const index = chain.length - 1 - back
    intake[index] = roomIn(peer) + Math.min(peer.cost / 2, intake[index + 1] ?? 0)
  })
  const moves: Nix[] = []
  let from = first
  let amount = Math.min(first.cost - fill * first.thres, intake[0] ?? 0)
  for (const to of chain) {
    if (amount <= (slack / 4) * to.thres) break
    const keep = from.cost - amount
    const fillMax = fillMaxOf(to)
    moves.unshift({ type: 'nix', from, to, side, keep, keepMax: keep + (slack / 2) * from.thres, fillMax })
    amount -= roomIn(to)
    from = to
  }
  return moves
}

/** A run of neighbours, in key order, folds into the one with the most bytes, if that one can absorb it. */
function foldRun(run: readonly PeerLoad[]): HelperAssignment[] {
  const [absorber] = run.toSorted((a, b) => b.bytes - a.bytes)
  if (!absorber || sumOf(run, 'cost') > absorber.thres) return []
  const at = run.indexOf(absorber)
  const toward = (side: Side, helpers: PeerLoad[]): HelperAssignment[] =>
    helpers.map((helper) => ({ helper, absorber, side }))
  return [...toward('left', run.slice(at + 1)), ...toward('right', run.slice(0, at).reverse())]
}

/** With too few helpers, each takes a whole multiple of its `thres`, so that later waves waste no peer. */
function wholeShares(from: PeerLoad, assignments: readonly HelperAssignment[], slack: number): Mig[] {
  const peers = [from, ...assignments.map(({ helper }) => helper)]
  const needed = from.cost / (1 + slack / 2)
  const rounds = Math.max(1, Math.floor(needed / sumOf(peers, 'thres')))
  let short = needed - rounds * sumOf(peers, 'thres')
  const shares = new Map<PeerLoad, number>()
  for (const peer of peers) {
    shares.set(peer, peer.thres * (rounds + (short > 0 ? 1 : 0)))
    short -= peer.thres
  }
  return migrations(from, assignments, (peer) => shares.get(peer) ?? 0)
}

/** Locks a chain on each side at once, until one of them has room, and takes the one that relieves most. */
async function askNeighbours(context: WaveContext): Promise<Move[]> {
  const { own, costModel, failures } = context
  const { slack } = costModel
  const evening = failures >= FAILURES_BEFORE_EVENING
  const keptAfter = (moves: Nix[]): number => moves.at(-1)?.keep ?? own.cost
  let found = false

  async function examine(side: Side): Promise<{ chain: PeerLoad[]; moves: Nix[] }> {
    const chain: PeerLoad[] = []
    while (chain.length < TTL && !found) {
      const next = await context.lockNext(chain.at(-1) ?? own, side)
      if (!next) break
      chain.push(next)
      found ||= keptAfter(fillingWave(own, chain, side, 1, slack)) <= own.thres * (1 + slack / 2)
      if (!evening && next.cost > next.thres * (1 + slack)) break
    }
    const fill = evening ? Math.max(1, sumOf([own, ...chain], 'cost') / sumOf([own, ...chain], 'thres')) : 1
    const even = fill > 1 && own.cost < UNEVEN * fill * own.thres
    return { chain, moves: fillingWave(own, chain, side, even ? 1 : fill, slack) }
  }

  const [first, second] = await Promise.all([examine(context.side), examine(opposite(context.side))])
  const advantage = keptAfter(first.moves) - keptAfter(second.moves) || first.moves.length - second.moves.length
  // The better plan may be the one that keeps failing, so now and then the wave's own direction decides.
  const { moves } = advantage > 0 && failures % 3 !== 2 ? second : first
  const excess = own.cost - own.thres
  const worthwhile = Math.max((slack / 2) * own.cost, excess / (failures > 1 ? 16 : 2))
  if (own.cost - keptAfter(moves) >= worthwhile) return moves
  context.unlock([...first.chain, ...second.chain])
  return []
}

/** Probes one light peer, and after each miss one more at a time. */
async function askHelpers(context: WaveContext): Promise<Move[]> {
  const { own, costModel, failures } = context
  const wanted = Math.min(HELPERS_MAX, helpersFor(own.cost / (1 + costModel.slack / 2), own.thres))
  const tried = new Set<string>()
  for (let width = 1; width <= PROBE_ROUNDS_MAX; width++) {
    const peers = lightPeers(context, tried).slice(0, width)
    for (const peer of peers) tried.add(peer)
    const answers = await Promise.all(peers.map((peer) => context.probe(peer, true)))
    const [first, ...others] = answers.filter((answer) => answer !== undefined).sort((a, b) => a.bytes - b.bytes)
    context.unlock(others)
    if (!first) continue
    const run = await growRun(
      context,
      first,
      wanted,
      DEAR * (1 + failures) * Math.max(first.bytes, context.means.bytes / 2),
    )
    const assignments = foldRun(run)
    if (assignments.length > 0) return wholeShares(own, assignments, costModel.slack)
    context.unlock(run)
  }
  return []
}

/** The peers last reported light by hints or gossip. Nearly idle ones come first, then those with the fewest bytes. */
function lightPeers(context: WaveContext, tried: ReadonlySet<string>): string[] {
  const { costModel, infos } = context
  const hinted = context.hints().map((hint) => ({ ...hint, peer: hint.contact.peer }))
  const gossiped = infos.flatMap((info) => {
    const cost = costOf(costModel, { ...info, load: info.steadyLoad })
    const thres = costModel.level * info.capacity
    return isLight({ cost, thres }) ? [{ ...info, fill: cost / thres }] : []
  })
  const latest = [...hinted, ...gossiped].filter(({ peer }) => !tried.has(peer)).sort((a, b) => a.ageMs - b.ageMs)
  const best = latest
    .slice(0, PROBES_MAX)
    .sort((a, b) => Number(a.fill > IDLE) - Number(b.fill > IDLE) || a.bytes - b.bytes)
  return [...new Set(best.map(({ peer }) => peer))]
}

/** Locks neighbours on both sides of `first` while the run can fold, and no helper has over `bytesMax`. */
async function growRun(context: WaveContext, first: PeerLoad, helpers: number, bytesMax: number): Promise<PeerLoad[]> {
  let run = [first]
  for (const side of [context.side, opposite(context.side)]) {
    for (let end = first; run.length <= helpers;) {
      const next = await context.lockNext(end, side)
      if (!next) break
      const longer = side === 'left' ? [next, ...run] : [...run, next]
      const assignments = foldRun(longer)
      const dear = assignments.some(({ helper }) => helper.bytes > bytesMax)
      if (assignments.length === 0 || dear) {
        context.unlock([next])
        break
      }
      run = longer
      end = next
    }
  }
  return run
}
