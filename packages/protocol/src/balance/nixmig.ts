/** Konstantinou, Tsoumakos and Koziris, "Fast and Cost-Effective Online Load-Balancing in Distributed Range-Queriable Systems". */
import { opposite, type Side } from '../base/keys.js'
import { shuffled } from '../base/random.js'
import {
  type WaveContext,
  migrations,
  type Move,
  type Nix,
  type HelperAssignment,
  type PeerLoad,
  sumOf,
} from './plan.js'
import { costOf } from './cost-model.js'

const TTL = 5
/** The paper's `overThres` of 400, over its `thres` of 60. */
const OVER_THRES = 400 / 60
const A = 1 / 2

const PROBES_MAX = 8
const HELPERS_MAX = 16

export interface LocalWave {
  moves: Nix[]
  tail: PeerLoad
  /** What the tail would hold after the moves, and the helpers that it would need. */
  tailCost: number
  helpers: number
}

export function helpersFor(cost: number, thres: number): number {
  return Math.max(0, Math.ceil(cost / thres) - 1)
}

/** What would happen if each peer of a chain, from `first` toward `side`, pushed its excess on to the next. */
export function localWave(first: PeerLoad, chain: readonly PeerLoad[], side: Side, slack: number): LocalWave {
  const moves: Nix[] = []
  let tail = first
  let tailCost = first.cost
  for (const to of chain) {
    const excess = Math.max(0, tailCost - tail.thres)
    const moved = tailCost > OVER_THRES * tail.thres ? A * excess : excess
    const keep = tailCost - moved
    moves.push({ type: 'nix', from: tail, to, side, keep, keepMax: keep * (1 + slack), fillMax: Infinity })
    tail = to
    tailCost = to.cost + moved
  }
  const absorbed = tailCost <= tail.thres * (1 + slack)
  return { moves, tail, tailCost, helpers: absorbed ? 0 : helpersFor(tailCost, tail.thres) }
}

/** Those of a run, from `absorber` toward `side`, that it can absorb without passing its own `thres`. */
export function remoteWave(absorber: PeerLoad, run: readonly PeerLoad[], side: Side): HelperAssignment[] {
  return run
    .filter((_, index) => absorber.cost + sumOf(run.slice(0, index + 1), 'cost') <= absorber.thres)
    .map((helper) => ({ helper, absorber, side: opposite(side) }))
}

export async function nixmig(context: WaveContext): Promise<Move[]> {
  const wave = await examineNeighbours(context, TTL)
  if (!wave) return []
  const assignments = await examineRemotePeers(context, wave.helpers)
  if (assignments.length === 0) return withoutHelpers(context, wave)
  return [...wave.moves, ...migrations(wave.tail, assignments, ({ thres }) => thres)]
}

export async function nix(context: WaveContext): Promise<Move[]> {
  const wave = await examineNeighbours(context, Infinity)
  return wave ? withoutHelpers(context, wave) : []
}

export async function mig(context: WaveContext): Promise<Move[]> {
  const { own } = context
  return migrations(own, await examineRemotePeers(context, helpersFor(own.cost, own.thres)), ({ thres }) => thres)
}

/** Fails if it meets a locked peer. */
async function examineNeighbours(context: WaveContext, helpersMax: number): Promise<LocalWave | undefined> {
  const { own, side, costModel } = context
  const chain: PeerLoad[] = []
  for (;;) {
    const wave = localWave(own, chain, side, costModel.slack)
    const enough = wave.helpers === 0 || (chain.length > 0 && wave.helpers > helpersMax)
    if (enough || chain.length === TTL || !wave.tail[side]) return wave
    const next = await context.lockNext(wave.tail, side)
    if (!next) return undefined
    chain.push(next)
  }
}

/** Finds a light peer, by hints first and then at random, and locks a run of its neighbours. */
async function examineRemotePeers(context: WaveContext, helpers: number): Promise<HelperAssignment[]> {
  const strangers = shuffled(context.random, context.infos)
  for (let probes = 0; helpers > 0 && probes < PROBES_MAX; probes++) {
    const peer = context.hints()[0]?.contact.peer ?? strangers.pop()?.peer
    const absorber = peer === undefined ? undefined : await context.probe(peer, true)
    if (!absorber) continue
    for (const side of [context.side, opposite(context.side)]) {
      const run: PeerLoad[] = []
      while (run.length < Math.min(helpers, HELPERS_MAX) && remoteWave(absorber, run, side).length === run.length) {
        const next = await context.lockNext(run.at(-1) ?? absorber, side)
        if (!next) break
        run.push(next)
      }
      const assignments = remoteWave(absorber, run, side)
      if (assignments.length > 0) return assignments
      context.unlock(run)
    }
    context.unlock([absorber])
  }
  return []
}

/**
 * Whether to make a local wave's moves with no helpers. Passing load on may reach a peer with room, but in a full
 * cluster it would never end.
 */
function withoutHelpers(
  { own, costModel, means, failures }: WaveContext,
  { moves, tail, tailCost, helpers }: LocalWave,
): Move[] {
  const eases = tailCost / tail.thres < 0.9 * (own.cost / own.thres)
  const mayFindRoom =
    moves.length === TTL && costOf(costModel, means) < costModel.level * means.capacity && failures > 0
  return helpers === 0 || eases || mayFindRoom ? moves : []
}
