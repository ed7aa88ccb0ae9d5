import { opposite, type Side } from '../base/keys.js'
import { shuffled } from '../base/random.js'
import { HELPERS_MAX, helpersFor, PROBES_MAX, TTL } from './nixmig.js'
import { type Exam, type Mig, migrations, type Move, type Nix, type Recruit, type Standing, sumOf } from './plan.js'
import { costOf } from './scale.js'

/** Up to this many times `thres`, neighbours are asked before helpers, since a helper would be half idle. */
const SLIGHT = 1.5
/** A peer with this many times the bytes of the smallest light peer is too dear to migrate. */
const DEAR = 2
/** After this many failures there is taken to be no room, and neighbours even out above their `thres`. */
const FAILURES_BEFORE_EVENING = 3

/**
 * NIXMIG's waves, changed to move less: helpers come straight to the overloaded peer, the smallest ranges are the
 * ones to migrate, and neighbours take only what they have room for.
 */
export async function auto(exam: Exam): Promise<Move[]> {
  const steps = exam.own.cost > SLIGHT * exam.own.thres ? [askHelpers, askNeighbours] : [askNeighbours, askHelpers]
  for (const step of steps) {
    const moves = await step(exam)
    if (moves.length > 0) return moves
  }
  return []
}

/**
 * Passes as much of the first peer's excess down a chain as fits under `fill` times each `thres`.
 * The far end goes first, so that no peer is overloaded on the way, or left so if a move fails.
 */
export function fillingWave(
  first: Standing,
  chain: readonly Standing[],
  side: Side,
  fill: number,
  slack: number,
): Nix[] {
  const roomIn = (peer: Standing): number => Math.max(0, fill * peer.thres - peer.cost)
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
    const fillMax = fill * to.thres * (1 + (3 / 4) * slack)
    moves.unshift({ type: 'nix', from, to, side, keep, keepMax: keep + (slack / 2) * from.thres, fillMax })
    amount -= roomIn(to)
    from = to
  }
  return moves
}

/** A run of neighbours, in key order, folds into the one with the most bytes, if that one can absorb it. */
export function foldRun(run: readonly Standing[]): Recruit[] {
  const [absorber] = run.toSorted((a, b) => b.bytes - a.bytes)
  if (!absorber || sumOf(run, 'cost') > absorber.thres) return []
  const at = run.indexOf(absorber)
  const toward = (side: Side, helpers: Standing[]): Recruit[] => helpers.map((helper) => ({ helper, absorber, side }))
  return [...toward('left', run.slice(at + 1)), ...toward('right', run.slice(0, at).reverse())]
}

/** With too few helpers, each takes a whole multiple of its `thres`, so that later waves waste no peer. */
export function wholeShares(from: Standing, recruits: readonly Recruit[], slack: number): Mig[] {
  const peers = [from, ...recruits.map(({ helper }) => helper)]
  const needed = from.cost / (1 + slack / 2)
  const rounds = Math.max(1, Math.floor(needed / sumOf(peers, 'thres')))
  let short = needed - rounds * sumOf(peers, 'thres')
  const shares = new Map<Standing, number>()
  for (const peer of peers) {
    shares.set(peer, peer.thres * (rounds + (short > 0 ? 1 : 0)))
    short -= peer.thres
  }
  return migrations(from, recruits, (peer) => shares.get(peer) ?? 0)
}

async function askNeighbours(exam: Exam): Promise<Move[]> {
  const { own, scale, failures } = exam
  const evening = failures >= FAILURES_BEFORE_EVENING
  for (const side of [exam.side, opposite(exam.side)]) {
    const chain: Standing[] = []
    const fillOf = (): number => sumOf([own, ...chain], 'cost') / sumOf([own, ...chain], 'thres')
    while (chain.length < TTL && fillOf() > 1) {
      const next = await exam.lockNext(chain.at(-1) ?? own, side)
      if (!next) break
      chain.push(next)
      if (!evening && next.cost > next.thres * (1 + scale.slack)) break
    }
    const fill = evening ? Math.max(1, fillOf()) : 1
    const moves = fillingWave(own, chain, side, fill, scale.slack)
    const relief = own.cost - (moves.at(-1)?.keep ?? own.cost)
    if (relief >= Math.max((scale.slack / 2) * fill * own.thres, (own.cost - own.thres) / 8)) return moves
    exam.unlock(chain)
  }
  return []
}

async function askHelpers(exam: Exam): Promise<Move[]> {
  const { own, scale } = exam
  const wanted = Math.min(HELPERS_MAX, helpersFor(own.cost / (1 + scale.slack / 2), own.thres))
  const tried = new Set<string>()
  for (let probes = 0; probes < PROBES_MAX; probes++) {
    const [smallest] = lightPeers(exam).filter(({ peer }) => !tried.has(peer))
    if (!smallest) break
    tried.add(smallest.peer)
    const first = await exam.probe(smallest.peer, true)
    if (!first) continue
    const run = await growRun(exam, first, wanted, DEAR * Math.max(1, smallest.bytes) * (1 + exam.failures))
    const recruits = foldRun(run)
    if (recruits.length > 0) return wholeShares(own, recruits, scale.slack)
    exam.unlock(run)
  }
  return []
}

/** From hints and from gossip, those with the fewest bytes first. */
function lightPeers(exam: Exam): { peer: string; bytes: number }[] {
  const { scale, cards, random } = exam
  const hinted = exam.hints().map(({ contact, bytes }) => ({ peer: contact.peer, bytes }))
  const light = cards.filter(
    (card) => 2 * costOf(scale, { ...card, load: card.steadyLoad }) <= scale.level * card.capacity,
  )
  const known = hinted.length > PROBES_MAX ? hinted : [...hinted, ...shuffled(random, light)]
  return known.sort((a, b) => a.bytes - b.bytes)
}

/** Locks neighbours on both sides of `first` while the run can fold, and no helper has over `bytesMax`. */
async function growRun(exam: Exam, first: Standing, helpers: number, bytesMax: number): Promise<Standing[]> {
  let run = [first]
  for (const side of [exam.side, opposite(exam.side)]) {
    for (let end = first; run.length <= helpers;) {
      const next = await exam.lockNext(end, side)
      if (!next) break
      const longer = side === 'left' ? [next, ...run] : [...run, next]
      const recruits = foldRun(longer)
      const dear = recruits.some(({ helper }) => helper.bytes > Math.max(bytesMax, exam.means.bytes))
      if (recruits.length === 0 || dear) {
        exam.unlock([next])
        break
      }
      run = longer
      end = next
    }
  }
  return run
}
