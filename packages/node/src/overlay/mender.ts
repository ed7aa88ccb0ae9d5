import {
  Bell,
  beyond,
  type Descriptor,
  edge,
  EVERYTHING,
  ignoreExpected,
  isEmpty,
  jittered,
  Links,
  LOCATE,
  MEET,
  opposite,
  sharedLevels,
  type Side,
  SIDES,
} from '@rangewave/protocol'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'

/** A walk takes about log N steps. One that takes this many has met stale links that lead in a circle. */
const STEPS_MAX = 128

/** Builds one range's links and keeps them true: often after a change, and ever less while nothing changes. */
export class Mender {
  readonly links: Links
  /** On each side, the levels below this one have been walked. */
  private readonly walkedLevels: Record<Side, number> = { left: 0, right: 0 }
  /** Whether the level-0 link has proved wrong or dead. */
  private readonly doubted: Record<Side, boolean> = { left: false, right: false }
  private readonly logged: Partial<Record<Side, Descriptor>> = {}
  private readonly bell: Bell
  private pauseMs: number

  constructor(
    private readonly core: Core,
    private readonly primary: Primary,
  ) {
    const { ports, tunables, tasks } = core
    this.links = new Links(primary.copy.id)
    this.bell = new Bell(ports.clock)
    this.pauseMs = tunables.mendFirstMs
    this.followState()
    tasks.loop(
      primary.signal,
      () => this.mend(),
      () => this.bell.wait(jittered(ports.random, this.pauseMs), primary.signal),
    )
  }

  /** Has the links looked over soon. */
  nudge(): void {
    const rested = this.pauseMs > this.core.tunables.mendFirstMs
    this.pauseMs = this.core.tunables.mendFirstMs
    if (rested) this.bell.ring()
  }

  /** Takes in the level-0 links that a handoff has put in the range's state. */
  followState(): void {
    const { changes } = this.links
    for (const side of SIDES) {
      const neighbour = this.primary.state[side]
      if (neighbour === this.logged[side]) continue
      this.logged[side] = neighbour
      if (neighbour) this.core.rpc.directory.learnMembers(neighbour)
      this.links.set(0, side, neighbour)
    }
    if (this.links.changes !== changes && this.walkedLevels.left === 0) this.bell.ring()
  }

  /** Answers one step of another range's walk toward `side`. */
  meet(from: Descriptor, side: Side, level: number): { next: Descriptor | undefined; sure: boolean } {
    const { state } = this.primary
    const back = opposite(side)
    if (edge(from, side) === edge(state, back) && !isEmpty(state)) this.links.set(0, back, from)
    this.links.consider(from, back)
    return { next: this.links.get(level, side), sure: level < this.walkedLevels[side] }
  }

  private async mend(): Promise<void> {
    const { mendFirstMs, mendCapMs } = this.core.tunables
    if (isEmpty(this.primary.state)) return
    this.pauseMs = Math.min(mendCapMs, this.pauseMs * 4)
    const whole = await Promise.all(SIDES.map((side) => this.walk(side).catch(ignoreExpected)))
    if (!whole.every(Boolean)) this.pauseMs = Math.min(this.pauseMs, mendFirstMs * 4)
    for (const side of SIDES) await this.logNeighbour(side)
  }

  /** Visits the nearest range at each level in turn. Returns whether it reached the top. */
  private async walk(side: Side): Promise<boolean> {
    const { router, routes, tunables } = this.core
    const { copy, signal } = this.primary
    let level = 0
    let next = await this.neighbour(side)
    for (let steps = 0; next; steps++) {
      if (steps === STEPS_MAX || next.id === copy.id) return false
      const shared = sharedLevels(copy.id, next.id)
      const call = router.within(tunables.callTimeoutMs, signal)
      const question = { from: copy.describe(), side, level: shared }
      const met = await router.toRange(MEET, next, question, call).catch((error: unknown) => {
        // The next walk looks the boundary up, in case the neighbour is gone for good.
        if (steps === 0) this.doubted[side] = true
        throw error
      })
      routes.learn(met.self)
      if (steps === 0 && !this.adjoins(met.self, side)) {
        this.doubted[side] = true
        return false
      }
      for (; level <= shared; level++) this.links.set(level, side, met.self)
      this.walkedLevels[side] = Math.max(this.walkedLevels[side], level)
      if (!met.next && !met.sure) return false
      next = met.next
    }
    this.links.clearFrom(level, side)
    this.walkedLevels[side] = Infinity
    return true
  }

  private async neighbour(side: Side): Promise<Descriptor | undefined> {
    const { router, tunables } = this.core
    const { state, signal } = this.primary
    if (edge(state, side) === edge(EVERYTHING, side)) return undefined
    const known = this.links.get(0, side)
    if (known && !this.doubted[side]) return known
    this.core.ports.log.debug({ range: state.id, side }, 'looking up a neighbour')
    const found = await router.toKey(LOCATE, beyond(state, side), {}, router.within(tunables.callTimeoutMs, signal))
    this.doubted[side] = false
    this.links.set(0, side, found)
    return found
  }

  /** While pieces are moving between two ranges, their bounds need not meet. */
  private adjoins(other: Descriptor, side: Side): boolean {
    const { state } = this.primary
    const partner = state.giving?.target ?? state.taking?.source
    return other.id === partner?.id || edge(other, opposite(side)) === edge(state, side)
  }

  /** Level 0 must outlive this primary, so it is logged when it leads to another range or to other peers. */
  private async logNeighbour(side: Side): Promise<void> {
    const neighbour = this.links.get(0, side)
    const logged = this.primary.state[side]
    if (!neighbour || (neighbour.id === logged?.id && neighbour.membership.nextSeat <= logged.membership.nextSeat))
      return
    await this.primary.submit({ type: 'link', side, neighbour })
  }
}
