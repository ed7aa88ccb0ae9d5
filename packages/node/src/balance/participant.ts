import {
  beyond,
  cutShare,
  cutSlice,
  type Descriptor,
  edge,
  type HandoffReason,
  type Infer,
  isLight,
  LOCK,
  type LockRequest,
  type Moved,
  opposite,
  PROBE,
  RangewaveError,
  RENEW,
  type Scale,
  SHARE,
  SHED,
  type Slice,
  slice,
  type Standing,
  UNLOCK,
  VACATE,
  type Directions,
} from '@rangewave/protocol'
import type { Newcomer } from '../cluster/newcomer.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Handoffs } from '../handoff/handoffs.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import type { Gauge } from './gauge.js'
import type { Lock } from './lock.js'

/** This peer's part in any wave, its own or another's: it is locked, says how it stands, and hands off as told. */
export class Participant {
  constructor(
    private readonly core: Core,
    private readonly lock: Lock,
    private readonly gauge: Gauge,
    private readonly handoffs: Handoffs,
    private readonly newcomer: Newcomer,
  ) {}

  serve(server: Server, dispatcher: Dispatcher, directions: Directions): void {
    dispatcher.onChange(LOCK, (primary, request, { below }) => {
      directions.lockRequested(below ? 'right' : 'left')
      return Promise.resolve({ standing: primary === this.gauge.home() ? this.enlist(request) : undefined })
    })
    server.handle(PROBE, (request) => ({ standing: this.enlist(request) }))
    server.handle(RENEW, ({ wave }) => (this.lock.renew(wave), {}))
    server.handle(UNLOCK, ({ wave }) => (this.lock.release(wave), {}))
    server.handle(SHED, (order) => this.shed(order))
    server.handle(SHARE, (order) => this.share(order))
    server.handle(VACATE, (order) => this.vacate(order))
  }

  /** The home range, if a wave could have it now. */
  available(): Primary | undefined {
    const home = this.lock.holder === undefined ? this.gauge.home() : undefined
    const giver = home && this.handoffs.giverOf(home)
    return giver?.idle && giver.mayBalance ? home : undefined
  }

  private enlist({ wave, scale, lightOnly }: LockRequest): Standing | undefined {
    const home = this.available()
    const standing = home && this.gauge.standing(home, scale)
    return standing && (!lightOnly || isLight(standing)) && this.lock.take(wave, scale) ? standing : undefined
  }

  private async shed({ wave, target, side, keep, keepMax, room }: Infer<typeof SHED.input>): Promise<Moved> {
    const { home, scale } = this.lockedBy(wave)
    const { profile, weightOf, cost } = await this.gauge.weigh(home, scale)
    const cut = cutSlice(profile, side, cost - keep, weightOf, { least: cost - keepMax, most: room })
    if (!cut) return { cost: 0, source: home.copy.describe(), target }
    return this.give(home, target, cut, 'nix')
  }

  private async share({ wave, target, fraction }: Infer<typeof SHARE.input>): Promise<Moved> {
    const { home, scale } = this.lockedBy(wave)
    this.handoffs.checkVoters(home, target)
    const { profile, weightOf, cost } = await this.gauge.weigh(home, scale)
    const cut = cutShare(profile, fraction * cost, weightOf)
    if (!cut) throw new RangewaveError('REFUSED', 'the range has nothing to share')
    this.core.ports.log.debug({ side: cut.side, bytes: cut.bytes, meanBytes: cut.meanBytes }, 'chose a side')
    return this.give(home, target, cut, 'mig')
  }

  /** The new range waits for as long as the lock holds. If no share has come by then, this peer joins by itself. */
  private vacate({ wave, target, side }: Infer<typeof VACATE.input>): Promise<Moved> {
    const { home, scale } = this.lockedBy(wave)
    const all = { side, boundary: edge(home.state, opposite(side)), weight: this.gauge.standing(home, scale).cost }
    return new Promise((resolve, reject) => {
      const migrate = async (): Promise<void> => {
        const moved = await this.give(home, target, all, 'vacate')
        await this.newcomer.withNewRange(({ copy, signal }) => {
          resolve({ ...moved, source: copy.describe() })
          return this.lock.released(wave, signal)
        })
      }
      const refuse = (): void => reject(new RangewaveError('REFUSED', 'the helper could not leave its range'))
      this.core.tasks.spawn(() => this.newcomer.holding(migrate).finally(refuse))
    })
  }

  private async give(
    home: Primary,
    target: Descriptor,
    { side, boundary, weight }: Omit<Slice, 'bytes'>,
    reason: HandoffReason,
  ): Promise<Moved> {
    const given = beyond(slice(home.state, opposite(side), boundary), side)
    if (!(await this.handoffs.giverOf(home).give({ target, side, goal: boundary, reason }))) {
      throw new RangewaveError('REFUSED', 'the handoff was refused or stopped')
    }
    const owner = this.core.routes.cache.find(given)?.range
    return { cost: weight, source: home.copy.describe(), target: owner?.id === target.id ? owner : target }
  }

  private lockedBy(wave: string): { home: Primary; scale: Scale } {
    const scale = this.lock.scaleOf(wave)
    const home = this.gauge.home()
    if (home && this.handoffs.giverOf(home).mayBalance) return { home, scale }
    throw new RangewaveError('REFUSED', 'the range has more urgent work than balancing')
  }
}
