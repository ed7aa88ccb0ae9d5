/**
 * The handoff protocol, as its source drives it. Each step is a log command, so a new primary on either side resumes
 * it.
 *
 * 1. begin: the source logs the target and the goal boundary.
 * 2. reserve: the target logs that it takes part in this handoff and no other.
 * 3. release: the source shrinks its bounds by one piece, whose rows move to its outbox.
 * 4. adopt: the target widens its bounds and stores the piece. Steps 3 and 4 repeat up to the goal.
 * 5. close: the source forgets its outbox.
 *
 * Invariant: a key is within at most one range's bounds, and always within some range's bounds or outbox. No step is
 * undone by a timeout. The state changes are in protocol's state-machine/handoff-source.ts and handoff-target.ts.
 */
import type { Call } from '@rangewave/client'
import {
  ADOPT,
  BLOCKED,
  beyond,
  CLOSED,
  contains,
  type Descriptor,
  DONE,
  type OutgoingHandoff,
  type HandoffReason,
  ignoreExpected,
  invariant,
  isChangingBounds,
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
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'

export interface HandoffPlan {
  target: Descriptor
  side: Side
  /** The target gets the keys on `side` of this boundary. */
  goal: Key
  reason: HandoffReason
}

export interface HandoffOptions {
  /** In place of the usual pace. Asked after each piece: how long to pause, or whether to stop short. */
  pace?: () => number | 'stop'
  /** Called once the target has reserved. */
  reserved?: () => void
}

/** For how many maintenance periods balancing is suspended once a join, a leave or a repair has asked for the range. */
const PREEMPTION_PERIODS = 3

/** Drives a range's outgoing handoffs for as long as this peer is its primary. */
export class HandoffSource {
  private running = false
  private preemptedUntilMs = 0

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
    private readonly gossip: Gossip,
  ) {}

  get idle(): boolean {
    return !this.running && !isChangingBounds(this.primary.state)
  }

  /** Joins, leaves and repair come first, and an operator may have paused balancing. */
  get mayBalance(): boolean {
    const { self, ports } = this.context
    // A peer that is leaving may need the range that this one would keep busy.
    const isLeaveUnderWay = self.intent !== 'staying' || this.gossip.view.fresh().some(({ leaving }) => leaving)
    return !this.context.cluster.admin.paused && !isLeaveUnderWay && ports.clock.now() >= this.preemptedUntilMs
  }

  /** Stops a balancing handoff after its present piece, and keeps waves off the range for a while. */
  preemptBalancing(): void {
    this.preemptedUntilMs = this.context.ports.clock.now() + PREEMPTION_PERIODS * this.context.tunables.maintenanceMs
  }

  /** Returns whether the boundary reached the goal. Fails with `REFUSED` if the range is in another handoff. */
  async handOff(plan: HandoffPlan, options: HandoffOptions = {}): Promise<boolean> {
    const busy = new RangewaveError('REFUSED', `range ${this.primary.replica.id} is in another handoff`)
    if (!this.idle) throw busy
    return this.exclusively(async () => {
      let { target } = plan
      // A reservation names the target's epoch. If that was merely out of date, the handoff begins once more.
      for (let tries = 0; tries < 2; tries++) {
        const begun = await this.primary.submit({
          ...plan,
          type: 'begin',
          id: randomId(this.context.ports.random),
          target,
        })
        if (begun !== DONE) throw busy
        const outcome = await this.drive(options)
        if (typeof outcome === 'boolean') return outcome
        target = outcome
      }
      return false
    })
  }

  /** Finishes the handoff that an earlier primary began, if there is one. */
  async resume(): Promise<void> {
    const { outgoing, id } = this.primary.state
    if (this.running || !outgoing) return
    this.context.ports.log.info({ range: id, handoff: outgoing.id, pieces: outgoing.sequence }, 'resuming a handoff')
    await this.exclusively(() => this.drive({}))
  }

  private async exclusively<T>(work: () => Promise<T>): Promise<T> {
    this.running = true
    try {
      return await work()
    } finally {
      this.running = false
    }
  }

  /**
   * Runs the logged handoff to its end. Returns whether it reached its goal, or a newer descriptor of the target if a
   * stale epoch was refused.
   */
  private async drive(options: HandoffOptions): Promise<boolean | Descriptor> {
    const { primary } = this
    const { outgoing } = primary.state
    invariant(outgoing, 'a handoff has begun')
    let { target } = outgoing
    if (outgoing.sequence === 0) {
      this.logStep('begun', outgoing)
      const answer = await this.requestReservation(outgoing)
      if (!answer?.reserved) {
        await this.finish(outgoing, target)
        return answer !== undefined && answer.target.epoch !== target.epoch && answer.target
      }
      target = answer.target
      this.logStep('reserved', outgoing)
      options.reserved?.()
    }
    for (let pauseMs: number | 'stop' = 0; ;) {
      if (outgoing.outbox) {
        target = await this.deliver(outgoing, target)
        if (target.id !== outgoing.target.id || reachedGoal(primary.state, outgoing)) break
        pauseMs = options.pace?.() ?? this.pace(outgoing, outgoing.outbox.bytes)
      }
      if (pauseMs === 'stop') break
      if (pauseMs > 0) await sleep(this.context.ports.clock, pauseMs, primary.signal)
      const { pieceBytesMax: bytesMax, pieceRowsMax: rowsMax } = this.context.tunables
      const released = await primary.submit({
        type: 'release',
        id: outgoing.id,
        sequence: outgoing.sequence,
        bytesMax,
        rowsMax,
      })
      if (released === BLOCKED) break
      invariant(released === DONE, 'only its primary steps a handoff')
      this.logStep('released', outgoing)
    }
    const reached = reachedGoal(primary.state, outgoing)
    await this.finish(outgoing, target)
    return reached
  }

  /** How long to pause after a piece, or whether to stop short. Only balancing is held back. */
  private pace({ reason }: OutgoingHandoff, pieceBytes: number): number | 'stop' {
    if (reason === 'join' || reason === 'leave') return 0
    if (!this.mayBalance) return 'stop'
    return (1000 * pieceBytes) / this.context.tunables.moveBytesPerSecond
  }

  private async requestReservation(
    outgoing: OutgoingHandoff,
  ): Promise<{ reserved: boolean; target: Descriptor } | undefined> {
    const { router, routes, tunables } = this.context
    const { replica, state, signal } = this.primary
    const { id, side, target } = outgoing
    const reserve = { id, side, source: replica.describe(), targetEpoch: target.epoch, neighbour: state[side] }
    const call = router.within(2 * tunables.callTimeoutMs, signal)
    const answer = await router.toRange(RESERVE, target, reserve, call).catch(ignoreExpected)
    if (answer) routes.learn(answer.target)
    return answer
  }

  /** Sends the outbox until some range owns it, and gives that range. A released piece is never taken back. */
  private async deliver(outgoing: OutgoingHandoff, target: Descriptor): Promise<Descriptor> {
    const { router, routes, tunables, ports } = this.context
    const { replica, signal } = this.primary
    const piece = replica.range.readOutbox()
    invariant(piece, 'a released piece is in the outbox')
    const load = replica.load.take(piece)
    const call = (): Call => router.within(4 * tunables.callTimeoutMs, signal)
    for (;;) {
      const cached = routes.cache.find(beyond(piece, outgoing.side))
      const latest = cached?.range.id === target.id && cached.range.epoch > target.epoch ? cached.range : target
      const answer = await router.toRange(ADOPT, latest, { piece, load }, call()).catch(ignoreExpected)
      // Only an owner of its keys proves that it arrived. The target may have adopted it, and then ended or moved.
      const owner =
        answer && contains(answer, piece.lo)
          ? answer
          : await router.toKey(LOCATE, { key: piece.lo }, {}, call()).catch(ignoreExpected)
      if (owner) {
        routes.learn(owner)
        this.primary.delivered = { id: outgoing.id, sequence: outgoing.sequence }
        replica.changed.notifyAll()
        this.logStep('delivered', outgoing)
        return owner
      }
      await sleep(ports.clock, tunables.maintenanceMs, signal)
    }
  }

  private async finish(outgoing: OutgoingHandoff, target: Descriptor): Promise<void> {
    const { primary, context } = this
    const { id, sequence, reason } = outgoing
    const reached = reachedGoal(primary.state, outgoing)
    await primary.submit({ type: 'close', id, sequence })
    this.logStep('closed', outgoing)
    if (sequence > 0) {
      const fields = { range: primary.replica.id, to: target.id, reason, pieces: sequence, all: isEmpty(primary.state) }
      context.ports.log.info(fields, 'handed off')
    }
    // If this is lost, the target will ask.
    const [peer] = reached ? [] : peersOf(target)
    if (peer !== undefined) context.rpc.notify(peer, CLOSED, { id }, { range: target.id, visited: [] })
  }

  private logStep(step: string, { id, target }: OutgoingHandoff): void {
    this.context.ports.log.debug({ range: this.primary.replica.id, target: target.id, handoff: id }, `handoff ${step}`)
  }
}
