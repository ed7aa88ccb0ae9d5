import type { Call } from '@rangewave/client'
import {
  ADOPT,
  BLOCKED,
  beyond,
  CLOSED,
  contains,
  type Descriptor,
  DONE,
  type Giving,
  type HandoffReason,
  ignoreExpected,
  inHandoff,
  invariant,
  isEmpty,
  type Key,
  LOCATE,
  peersOf,
  randomId,
  RangewaveError,
  reachedGoal,
  RESERVE,
  type Side,
  sleep,
} from '@rangewave/protocol'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'

export interface Gift {
  target: Descriptor
  side: Side
  /** The target gets the keys on `side` of this boundary. */
  goal: Key
  reason: HandoffReason
}

export interface GiftOptions {
  /** In place of the usual pace. Asked after each piece: how long to pause, or whether to stop short. */
  pace?: () => number | 'stop'
  /** Called once the target has reserved. */
  reserved?: () => void
}

/** How many upkeeps balancing stands back for, once more urgent work has wanted the range. */
const GIVE_WAY_IN_UPKEEPS = 3

/** The source's side of handoffs, for as long as this peer is the range's primary. Every step is in the log. */
export class Giver {
  private running = false
  private wantedUntilMs = 0

  constructor(
    private readonly core: Core,
    private readonly primary: Primary,
    private readonly gossip: Gossip,
  ) {}

  get idle(): boolean {
    return !this.running && !inHandoff(this.primary.state)
  }

  /** Joins, leaves and repair come first, and an operator may have paused balancing. */
  get mayBalance(): boolean {
    const { self, ports } = this.core
    return !this.gossip.orders.paused && self.intent === 'staying' && ports.clock.now() >= this.wantedUntilMs
  }

  /** Stops a balancing handoff after its present piece, and keeps waves off the range for a while. */
  makeWay(): void {
    this.wantedUntilMs = this.core.ports.clock.now() + GIVE_WAY_IN_UPKEEPS * this.core.tunables.upkeepMs
  }

  /** Returns whether the boundary reached the goal. Fails with `REFUSED` if the range is in another handoff. */
  async give(gift: Gift, options: GiftOptions = {}): Promise<boolean> {
    const busy = new RangewaveError('REFUSED', `range ${this.primary.copy.id} is in another handoff`)
    if (!this.idle) throw busy
    return this.exclusively(async () => {
      let { target } = gift
      // A reservation names the target's epoch. If that was merely out of date, the handoff begins once more.
      for (let tries = 0; tries < 2; tries++) {
        const begun = await this.primary.submit({
          ...gift,
          type: 'begin',
          id: randomId(this.core.ports.random),
          target,
        })
        if (begun !== DONE) throw busy
        const outcome = await this.carryOn(options)
        if (typeof outcome === 'boolean') return outcome
        target = outcome
      }
      return false
    })
  }

  /** Finishes the handoff that an earlier primary began, if there is one. */
  async resume(): Promise<void> {
    const { giving, id } = this.primary.state
    if (this.running || !giving) return
    this.core.ports.log.info({ range: id, handoff: giving.id, pieces: giving.sequence }, 'resuming a handoff')
    await this.exclusively(() => this.carryOn({}))
  }

  private async exclusively<T>(work: () => Promise<T>): Promise<T> {
    this.running = true
    try {
      return await work()
    } finally {
      this.running = false
    }
  }

  /** Gives a newer descriptor of the target if its epoch was the obstacle. */
  private async carryOn(options: GiftOptions): Promise<boolean | Descriptor> {
    const { primary } = this
    const { giving } = primary.state
    invariant(giving, 'a handoff has begun')
    let { target } = giving
    if (giving.sequence === 0) {
      this.note('begun', giving)
      const answer = await this.reserve(giving)
      if (!answer?.reserved) {
        await this.close(giving, target)
        return answer !== undefined && answer.target.epoch !== target.epoch && answer.target
      }
      target = answer.target
      this.note('reserved', giving)
      options.reserved?.()
    }
    for (let pauseMs: number | 'stop' = 0; ;) {
      if (giving.outbox) {
        target = await this.deliver(giving, target)
        if (target.id !== giving.target.id || reachedGoal(primary.state, giving)) break
        pauseMs = options.pace?.() ?? this.pace(giving, giving.outbox.bytes)
      }
      if (pauseMs === 'stop') break
      if (pauseMs > 0) await sleep(this.core.ports.clock, pauseMs, primary.signal)
      const { pieceBytesMax: bytesMax, pieceRowsMax: rowsMax } = this.core.tunables
      const released = await primary.submit({
        type: 'release',
        id: giving.id,
        sequence: giving.sequence,
        bytesMax,
        rowsMax,
      })
      if (released === BLOCKED) break
      invariant(released === DONE, 'only its primary steps a handoff')
      this.note('released', giving)
    }
    const reached = reachedGoal(primary.state, giving)
    await this.close(giving, target)
    return reached
  }

  /** How long to pause after a piece, or whether to stop short. Only balancing is held back. */
  private pace({ reason, target }: Giving, pieceBytes: number): number | 'stop' {
    if (reason === 'join' || reason === 'leave') return 0
    if (!this.mayBalance || this.gossip.view.get(target.primary)?.leaving) return 'stop'
    return (1000 * pieceBytes) / this.core.tunables.moveBytesPerSecond
  }

  private async reserve(giving: Giving): Promise<{ reserved: boolean; target: Descriptor } | undefined> {
    const { router, routes, tunables } = this.core
    const { copy, state, signal } = this.primary
    const { id, side, target } = giving
    const reserve = { id, side, source: copy.describe(), targetEpoch: target.epoch, neighbour: state[side] }
    const call = router.within(2 * tunables.callTimeoutMs, signal)
    const answer = await router.toRange(RESERVE, target, reserve, call).catch(ignoreExpected)
    if (answer) routes.learn(answer.target)
    return answer
  }

  /** Sends the outbox until some range owns it, and gives that range. A released piece is never taken back. */
  private async deliver(giving: Giving, target: Descriptor): Promise<Descriptor> {
    const { router, routes, tunables, ports } = this.core
    const { copy, signal } = this.primary
    const piece = copy.range.readOutbox()
    invariant(piece, 'a released piece is in the outbox')
    const load = copy.load.take(piece)
    const call = (): Call => router.within(4 * tunables.callTimeoutMs, signal)
    for (;;) {
      const cached = routes.cache.find(beyond(piece, giving.side))
      const latest = cached?.range.id === target.id && cached.range.epoch > target.epoch ? cached.range : target
      const answer = await router.toRange(ADOPT, latest, { piece, load }, call()).catch(ignoreExpected)
      // Only an owner of its keys proves that it arrived. The target may have adopted it, and then ended or moved.
      const owner =
        answer && contains(answer, piece.lo)
          ? answer
          : await router.toKey(LOCATE, { key: piece.lo }, {}, call()).catch(ignoreExpected)
      if (owner) {
        routes.learn(owner)
        this.primary.delivered = { id: giving.id, sequence: giving.sequence }
        copy.bell.ring()
        this.note('delivered', giving)
        return owner
      }
      await sleep(ports.clock, tunables.upkeepMs, signal)
    }
  }

  private async close(giving: Giving, target: Descriptor): Promise<void> {
    const { primary, core } = this
    const { id, sequence, reason } = giving
    const reached = reachedGoal(primary.state, giving)
    await primary.submit({ type: 'close', id, sequence })
    this.note('closed', giving)
    if (sequence > 0) {
      const fields = { range: primary.copy.id, to: target.id, reason, pieces: sequence, all: isEmpty(primary.state) }
      core.ports.log.info(fields, 'handed off')
    }
    // If this is lost, the target will ask.
    const [peer] = reached ? [] : peersOf(target)
    if (peer !== undefined) core.rpc.notify(peer, CLOSED, { id }, { range: target.id, trail: [] })
  }

  private note(step: string, { id, target }: Giving): void {
    this.core.ports.log.debug({ range: this.primary.copy.id, target: target.id, handoff: id }, `handoff ${step}`)
  }
}
