import { opposite, type Side } from '../base/keys.js'
import type { Random } from '../base/ports.js'
import type { Tunables } from '../base/tunables.js'
import type { PeerInfo } from '../cluster/peer-info.js'
import { Descriptor } from '../range/descriptor.js'
import { double, type Infer, message } from '../wire/schema.js'
import type { Hint } from './hints.js'
import type { Limits, Means, CostModel } from './cost-model.js'

/** The load of a locked peer and its range, in the wave's cost model. */
export const PeerLoad = message('PeerLoad', {
  range: [1, Descriptor],
  cost: [2, double],
  thres: [3, double],
  /** The cost of the load on its busiest key, and on an average one of those that have any. */
  hottest: [4, double],
  step: [5, double],
  bytes: [6, double],
  left: [7, Descriptor, 'optional'],
  right: [8, Descriptor, 'optional'],
})
export type PeerLoad = Infer<typeof PeerLoad>

/** `from` gives a slice to its neighbour on `side`. */
export interface Nix {
  type: 'nix'
  from: PeerLoad
  to: PeerLoad
  side: Side
  /** What `from` aims to be left with. Keys are whole, so it cuts deeper if it would keep over `keepMax`. */
  keep: number
  keepMax: number
  /** `to` takes no key that would bring it over this. */
  fillMax: number
}

/** `helper` gives all it has to `absorber`, which lies on `side` of it, and takes a fraction of what `from` has then. */
export interface Mig {
  type: 'mig'
  helper: PeerLoad
  absorber: PeerLoad
  side: Side
  from: PeerLoad
  fraction: number
}

export type Move = Nix | Mig

/** This peer's load and what gossip says of the others'. Building it takes no message. */
export interface LoadView {
  own: PeerLoad
  costModel: CostModel
  means: Means
  /** Of other peers that are up and have a range. */
  infos: readonly PeerInfo[]
}

/** What a policy may do in a wave's first phase: lock peers and learn their loads. Nothing moves in this phase. */
export interface WaveContext extends LoadView {
  /** The direction to try first. */
  side: Side
  /** Waves in a row that moved nothing. */
  failures: number
  random: Random
  /** The least cost that is worth a move. */
  gainMin: number
  /** Newest first. */
  hints(): Hint[]
  /** Each of these gives nothing if the peer is busy, or is in this wave already. */
  lockNext(from: PeerLoad, side: Side): Promise<PeerLoad | undefined>
  probe(peer: string, lightOnly?: boolean): Promise<PeerLoad | undefined>
  probeRandom(): Promise<PeerLoad | undefined>
  /** Releases locks early. Peers with no part in the plan are unlocked anyway once planning ends. */
  unlock(members: readonly PeerLoad[]): void
}

export interface Policy {
  costModel(means: Means, limits: Limits, tunables: Tunables): CostModel
  /** When a peer starts a wave: while it is over its `thres`, now and then, or when this test says so. */
  starts: 'overloaded' | 'periodically' | ((now: LoadView, costBefore: number) => boolean)
  /** The moves to make, in order. */
  plan(context: WaveContext): Promise<Move[]>
}

/** Two such neighbours fit on one peer. */
export function isLight({ cost, thres }: Pick<PeerLoad, 'cost' | 'thres'>): boolean {
  return cost <= thres / 2
}

export function sumOf(members: readonly PeerLoad[], field: 'cost' | 'thres' | 'bytes'): number {
  return members.reduce((sum, member) => sum + member[field], 0)
}

/** The heavier of two neighbours gives half their difference. `b` lies on `side` of `a`. */
export function evenOut(a: PeerLoad, b: PeerLoad, side: Side): Nix {
  if (a.cost < b.cost) return evenOut(b, a, opposite(side))
  const keep = (a.cost + b.cost) / 2
  return { type: 'nix', from: a, to: b, side, keep, keepMax: Infinity, fillMax: (a.cost + keep) / 2 }
}

/** A helper in a remote wave, and the neighbour that absorbs its range. */
export type HelperAssignment = Pick<Mig, 'helper' | 'absorber' | 'side'>

/** Divides what `from` has between itself and the helpers, in proportion to `weightOf`. */
export function migrations(
  from: PeerLoad,
  assignments: readonly HelperAssignment[],
  weightOf: (peer: PeerLoad) => number,
): Mig[] {
  let left = assignments.reduce((sum, { helper }) => sum + weightOf(helper), weightOf(from))
  return assignments.map((assignment) => {
    const fraction = weightOf(assignment.helper) / left
    left -= weightOf(assignment.helper)
    return { type: 'mig', ...assignment, from, fraction }
  })
}
