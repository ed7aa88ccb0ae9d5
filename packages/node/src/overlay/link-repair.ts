/**
 * Builds and repairs one range's skip-graph links.
 *
 * 1. Level 0 comes from the range's state, or from a lookup of the key past its edge if that link has proved wrong.
 * 2. A walk asks each range that it reaches for its link at the highest level that the two share, and so finds the
 *    nearest range at every level.
 * 3. The range that is asked also takes the walker as a link where that is nearer than what it had.
 * 4. A walk to the right also adds up the weights that its links pass over (protocol's overlay/weights.ts).
 *
 * Invariant: links are hints. A wrong one costs hops, since only a range's own state says which keys it owns.
 */
import {
  beyond,
  Condvar,
  type Descriptor,
  edge,
  EVERYTHING,
  ignoreExpected,
  type Infer,
  isEmpty,
  jittered,
  Links,
  LOCATE,
  opposite,
  sharedLevels,
  type Side,
  SIDES,
  Tally,
  WALK_LINKS,
  Weights,
} from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

/** A walk takes about log N steps. One that takes this many has met stale links that lead in a circle. */
const STEPS_MAX = 128

/** A peer that leads more ranges than this walks no more often at rest than one that leads this many. */
const WALKERS_MAX = 4

/** Walks often after a change, and less and less often while nothing changes. */
export class LinkRepair {
  readonly links: Links
  readonly weights: Weights
  /** On each side, the levels below this one have been walked. */
  private readonly walkedLevels: Record<Side, number> = { left: 0, right: 0 }
  /** Whether the level-0 link has proved wrong or dead. */
  private readonly suspected: Record<Side, boolean> = { left: false, right: false }
  private readonly logged: Partial<Record<Side, Descriptor>> = {}
  private readonly changed: Condvar
  private pauseMs: number
  private isReweighing = false

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
    private readonly primaryCount: () => number,
  ) {
    const { ports, tunables, tasks } = context
    this.links = new Links(primary.replica.id)
    this.weights = new Weights(primary.state)
    this.changed = new Condvar(ports.clock)
    this.pauseMs = tunables.linkRepairFirstMs
    this.followState()
    tasks.loop(
      primary.signal,
      () => this.repair(),
      () => this.changed.wait(jittered(ports.random, this.pauseMs), primary.signal),
    )
  }

  /** Schedules the next walk soon. */
  repairSoon(): void {
    const rested = this.pauseMs > this.context.tunables.linkRepairFirstMs
    this.pauseMs = this.context.tunables.linkRepairFirstMs
    if (rested) this.changed.notifyAll()
  }

  /** Takes in the level-0 links that a handoff has put in the range's state. */
  followState(): void {
    const { changes } = this.links
    for (const side of SIDES) {
      const neighbour = this.primary.state[side]
      if (neighbour === this.logged[side]) continue
      this.logged[side] = neighbour
      if (neighbour) this.context.rpc.addressBook.learnMembers(neighbour)
      this.links.set(0, side, neighbour)
    }
    if (this.links.changes !== changes && this.walkedLevels.left === 0) this.changed.notifyAll()
  }

  /** Answers one step of another range's walk toward `side`. */
  answerWalk(from: Descriptor, side: Side, level: number): Omit<Infer<typeof WALK_LINKS.output>, 'self'> {
    const { state } = this.primary
    const back = opposite(side)
    if (edge(from, side) === edge(state, back) && !isEmpty(state)) this.links.set(0, back, from)
    this.links.consider(from, back)
    const stretch = side === 'right' ? this.weights.report(level, from) : undefined
    return { next: this.links.get(level, side), sure: level < this.walkedLevels[side], stretch }
  }

  /** Walks to the right, for the weights there. One that fails is left to the repair of the links. */
  async reweigh(): Promise<void> {
    if (this.isReweighing || isEmpty(this.primary.state)) return
    this.isReweighing = true
    const isWhole = await this.walk('right').catch(ignoreExpected)
    this.isReweighing = false
    if (!isWhole) this.repairSoon()
  }

  private async repair(): Promise<void> {
    const { linkRepairFirstMs, linkRepairCapMs } = this.context.tunables
    if (isEmpty(this.primary.state)) return
    const capMs = linkRepairCapMs * Math.max(1, this.primaryCount() / WALKERS_MAX)
    this.pauseMs = Math.min(capMs, this.pauseMs * 4)
    const whole = await Promise.all(SIDES.map((side) => this.walk(side).catch(ignoreExpected)))
    if (!whole.every(Boolean)) this.pauseMs = Math.min(this.pauseMs, linkRepairFirstMs * 4)
    for (const side of SIDES) await this.logNeighbour(side)
  }

  /** Returns whether it reached the top. */
  private async walk(side: Side): Promise<boolean> {
    const tally = new Tally(this.primary.state.hi)
    try {
      return await this.visitLevels(side, tally)
    } finally {
      if (side === 'right') this.weights.set(tally)
    }
  }

  /** Visits the nearest range at each level in turn. */
  private async visitLevels(side: Side, tally: Tally): Promise<boolean> {
    const { router, routes, tunables } = this.context
    const { replica, signal } = this.primary
    let level = 0
    let next = await this.neighbour(side)
    for (let steps = 0; next; steps++) {
      if (steps === STEPS_MAX || next.id === replica.id) return false
      const shared = sharedLevels(replica.id, next.id)
      const call = router.within(tunables.callTimeoutMs, signal)
      const request = { from: replica.describe(), side, level: shared }
      const reply = await router.toRange(WALK_LINKS, next, request, call).catch((error: unknown) => {
        // The next walk looks the boundary up, in case the neighbour is gone for good.
        if (steps === 0) this.suspected[side] = true
        throw error
      })
      routes.learn(reply.self)
      if (steps === 0 && !this.adjoins(reply.self, side)) {
        this.suspected[side] = true
        return false
      }
      tally.step(reply.self.lo, shared, reply.stretch)
      for (; level <= shared; level++) this.links.set(level, side, reply.self)
      this.walkedLevels[side] = Math.max(this.walkedLevels[side], level)
      if (!reply.next && !reply.sure) return false
      next = reply.next
    }
    this.links.clearFrom(level, side)
    this.walkedLevels[side] = Infinity
    return true
  }

  private async neighbour(side: Side): Promise<Descriptor | undefined> {
    const { router, tunables } = this.context
    const { state, signal } = this.primary
    if (edge(state, side) === edge(EVERYTHING, side)) return undefined
    const known = this.links.get(0, side)
    if (known && !this.suspected[side]) return known
    this.context.ports.log.debug({ range: state.id, side }, 'looking up a neighbour')
    const found = await router.toKey(LOCATE, beyond(state, side), {}, router.within(tunables.callTimeoutMs, signal))
    this.suspected[side] = false
    this.links.set(0, side, found)
    return found
  }

  /** While pieces are moving between two ranges, their bounds need not meet. */
  private adjoins(other: Descriptor, side: Side): boolean {
    const { state } = this.primary
    const partner = state.outgoing?.target ?? state.incoming?.source
    return other.id === partner?.id || edge(other, opposite(side)) === edge(state, side)
  }

  /** Level 0 must outlive this primary, so it is logged when it leads to another range or to other peers. */
  private async logNeighbour(side: Side): Promise<void> {
    const neighbour = this.links.get(0, side)
    const logged = this.primary.state[side]
    if (
      !neighbour ||
      (neighbour.id === logged?.id && neighbour.membership.nextReplicaId <= logged.membership.nextReplicaId)
    )
      return
    await this.primary.submit({ type: 'link', side, neighbour })
  }
}
