import {
  type Decision,
  fits,
  inParallel,
  isEmpty,
  type Key,
  LEVEL_2,
  OUTCOME,
  RESOLVE,
  type Resolve,
  type Span,
  totalSize,
} from '@rangewave/protocol'
import type { Call } from '@rangewave/client'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

const RESOLVES_IN_FLIGHT_MAX = 128

/** Finishes or aborts the commits that one primary finds in its range, also if their clients have died. */
export class Resolver {
  /** When each pending commit's client was last heard from. A new primary starts every clock afresh. */
  private heardMs = new Map<string, number>()
  /** The commits that had parts here at the last sweep. */
  private lingering = new Set<string>()
  private readonly underWay = new Set<string>()

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
  ) {}

  heardOf(id: string): void {
    if (this.primary.replica.range.commits.decision(id)) this.heardMs.set(id, this.context.ports.clock.now())
  }

  /** Resolves every part of a committed decision, and only then has its record erased. */
  finish({ id, parts }: Decision): void {
    this.once(`finish ${id}`, async () => {
      await this.resolve({ id, committed: true }, parts)
      await this.primary.submit({ type: 'erase', id })
    })
  }

  /** For an outcome that this range has just applied, which may have resolved the parts within its own bounds. */
  async resolve(outcome: Resolve, parts: readonly Span[]): Promise<void> {
    const { state, commits } = this.primary.replica.range
    const clean = commits.partsOf(outcome.id).length === 0
    const elsewhere = parts.filter(({ lo, hi }) => !clean || lo < state.lo || hi > state.hi)
    await inParallel(elsewhere, RESOLVES_IN_FLIGHT_MAX, async ({ lo, hi }) => {
      for (let key = lo; key < hi;)
        key = (await this.context.router.toKey(RESOLVE, { key }, outcome, this.call())).reached
    })
  }

  /** Whether the commit has more in this range than one tick should apply. Below level 2 it is applied at once anyway. */
  takesSteps(id: string): boolean {
    const { cluster, tunables } = this.context
    const parts = this.primary.replica.range.commits.partsOf(id)
    const step = { keys: tunables.partKeysMax, bytes: tunables.partBytesMax }
    return cluster.level >= LEVEL_2 && parts.length > 1 && !fits(totalSize(parts.map(({ size }) => size)), step)
  }

  /**
   * Resolves the commit's parts in this range. Those of a large one are applied one entry after another, so that other
   * writes get in between. That goes on in the background if it takes longer than `patienceMs`.
   */
  async resolveHere({ id, committed }: Resolve, patienceMs: number): Promise<void> {
    const { replica, signal } = this.primary
    const name = `apply ${id}`
    if (!committed || !(this.underWay.has(name) || this.takesSteps(id))) {
      await this.primary.submit({ type: 'resolve', id, committed })
      return
    }
    const resolved = (): boolean => replica.range.commits.partsOf(id).length === 0
    this.once(name, async () => {
      while (!resolved()) {
        await this.primary.submit({ type: 'resolvePart', id })
        this.context.ports.log.debug({ commit: id }, 'applied one part of a large commit')
      }
    })
    await replica.changed.until(resolved, patienceMs, signal)
  }

  /** Called once in each maintenance period. */
  sweep(): undefined {
    const { state, commits } = this.primary.replica.range
    // A range that `recover` is still filling must not apply anything before it has its place.
    if (isEmpty(state) || (commits.isEmpty && this.heardMs.size + this.lingering.size === 0)) return
    const nowMs = this.context.ports.clock.now()
    const decisions = commits.decisions()
    this.heardMs = new Map(decisions.map(({ id }) => [id, this.heardMs.get(id) ?? nowMs]))
    for (const decision of decisions) {
      const silentMs = nowMs - (this.heardMs.get(decision.id) ?? nowMs)
      if (decision.committed) this.finish(decision)
      else if (silentMs > this.context.tunables.commitSilenceMs) this.abort(decision)
    }
    const anchors = new Map(commits.held().map(({ id, anchor }) => [id, anchor]))
    for (const [id, anchor] of anchors) if (this.lingering.has(id)) this.inquire(id, anchor)
    this.lingering = new Set(anchors.keys())
  }

  private abort({ id, anchor }: Decision): void {
    this.once(`abort ${id}`, () => {
      this.context.ports.log.debug({ commit: id }, 'aborting a commit whose client is silent')
      return this.primary.submit({ type: 'abort', id, anchor })
    })
  }

  private inquire(id: string, anchor: Key): void {
    this.once(`inquire ${id}`, async () => {
      const { outcome } = await this.context.router.toKey(OUTCOME, { key: anchor }, { id }, this.call())
      if (outcome === 'pending' || this.primary.replica.range.commits.partsOf(id).length === 0) return
      this.context.ports.log.debug({ commit: id }, `a lingering part was found ${outcome}`)
      await this.resolveHere({ id, committed: outcome === 'committed' }, 0)
    })
  }

  private once(name: string, work: () => Promise<unknown>): void {
    if (this.underWay.has(name)) return
    this.underWay.add(name)
    this.context.tasks.spawn(() => work().finally(() => this.underWay.delete(name)))
  }

  private call(): Call {
    return this.context.router.within(2 * this.context.tunables.callTimeoutMs, this.primary.signal)
  }
}
