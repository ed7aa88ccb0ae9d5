import { opposite, type Side } from '../base/keys.js'
import type { Random } from '../base/ports.js'
import type { Tunables } from '../base/tunables.js'
import type { Card } from '../cluster/card.js'
import { Descriptor } from '../range/descriptor.js'
import { double, type Infer, message } from '../wire/schema.js'
import type { Hint } from './hints.js'
import type { Limits, Means, Scale } from './scale.js'

/** A locked peer and its range, weighed on the wave's scale. */
export const Standing = message('Standing', {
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
export type Standing = Infer<typeof Standing>

/** `from` gives a slice to its neighbour on `side`. */
export interface Nix {
  type: 'nix'
  from: Standing
  to: Standing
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
  helper: Standing
  absorber: Standing
  side: Side
  from: Standing
  fraction: number
}

export type Move = Nix | Mig

/** What a peer knows without asking anyone. */
export interface Outlook {
  own: Standing
  scale: Scale
  means: Means
  /** Of other peers that are up and have a range. */
  cards: readonly Card[]
}

/** A wave's first phase, in which a policy locks peers and learns their standing. It moves nothing. */
export interface Exam extends Outlook {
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
  lockNext(from: Standing, side: Side): Promise<Standing | undefined>
  probe(peer: string, lightOnly?: boolean): Promise<Standing | undefined>
  probeRandom(): Promise<Standing | undefined>
  /** Whoever has no part in the plan is unlocked anyway, but only when the exam ends. */
  unlock(members: readonly Standing[]): void
}

export interface Policy {
  scale(means: Means, limits: Limits, tunables: Tunables): Scale
  /** When a peer starts a wave: while it is over its `thres`, now and then, or when this test says so. */
  starts: 'overloaded' | 'periodically' | ((now: Outlook, costBefore: number) => boolean)
  /** The moves to make, in order. */
  plan(exam: Exam): Promise<Move[]>
}

/** Two such neighbours fit on one peer. */
export function isLight({ cost, thres }: Pick<Standing, 'cost' | 'thres'>): boolean {
  return cost <= thres / 2
}

export function sumOf(members: readonly Standing[], field: 'cost' | 'thres' | 'bytes'): number {
  return members.reduce((sum, member) => sum + member[field], 0)
}

/** The heavier of two neighbours gives half their difference. `b` lies on `side` of `a`. */
export function evenOut(a: Standing, b: Standing, side: Side): Nix {
  if (a.cost < b.cost) return evenOut(b, a, opposite(side))
  const keep = (a.cost + b.cost) / 2
  return { type: 'nix', from: a, to: b, side, keep, keepMax: Infinity, fillMax: (a.cost + keep) / 2 }
}

/** A helper's place in a remote wave. */
export type Recruit = Pick<Mig, 'helper' | 'absorber' | 'side'>

/** Divides what `from` has between itself and the helpers, in proportion to `weightOf`. */
export function migrations(from: Standing, recruits: readonly Recruit[], weightOf: (peer: Standing) => number): Mig[] {
  let left = recruits.reduce((sum, { helper }) => sum + weightOf(helper), weightOf(from))
  return recruits.map((recruit) => {
    const fraction = weightOf(recruit.helper) / left
    left -= weightOf(recruit.helper)
    return { type: 'mig', ...recruit, from, fraction }
  })
}
