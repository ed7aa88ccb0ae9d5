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
  type CostModel,
  SHARE,
  SHED,
  type Slice,
  slice,
  type PeerLoad,
  UNLOCK,
  VACATE,
  type Directions,
} from '@rangewave/protocol'
import type { Joiner } from '../cluster/joiner.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Handoffs } from '../handoff/handoffs.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import type { LoadMeter } from './load-meter.js'
import type { WaveLock } from './wave-lock.js'

/** This peer's part in any wave, its own or another's: it grants its lock, reports its load, and hands off as told. */
export class Participant {
  constructor(
    private readonly context: PeerContext,
    private readonly lock: WaveLock,
    private readonly meter: LoadMeter,
    private readonly handoffs: Handoffs,
    private readonly joiner: Joiner,
  ) {}

  serve(server: Server, dispatcher: Dispatcher, directions: Directions): void {
    dispatcher.onChange(LOCK, (primary, request, { below }) => {
      directions.lockRequested(below ? 'right' : 'left')
      return Promise.resolve({ peerLoad: primary === this.meter.home() ? this.tryLock(request) : undefined })
    })
    server.handle(PROBE, (request) => ({ peerLoad: this.tryLock(request) }))
    server.handle(RENEW, ({ wave }) => (this.lock.renew(wave), {}))
    server.handle(UNLOCK, ({ wave }) => (this.lock.release(wave), {}))
    server.handle(SHED, (order) => this.shed(order))
    server.handle(SHARE, (order) => this.share(order))
    server.handle(VACATE, (order) => this.vacate(order))
  }

  /** The home range, if a wave could have it now. */
  available(): Primary | undefined {
    const home = this.lock.holder === undefined ? this.meter.home() : undefined
    const handoffSource = home && this.handoffs.handoffSourceOf(home)
    return handoffSource?.idle && handoffSource.mayBalance ? home : undefined
  }

  private tryLock({ wave, costModel, lightOnly }: LockRequest): PeerLoad | undefined {
    const home = this.available()
    const peerLoad = home && this.meter.peerLoad(home, costModel)
    return peerLoad && (!lightOnly || isLight(peerLoad)) && this.lock.take(wave, costModel) ? peerLoad : undefined
  }

  private async shed({ wave, target, side, keep, keepMax, room }: Infer<typeof SHED.input>): Promise<Moved> {
    const { home, costModel } = this.lockedBy(wave)
    const { profile, weightOf, cost } = await this.meter.weigh(home, costModel)
    const cut = cutSlice(profile, side, cost - keep, weightOf, { least: cost - keepMax, most: room })
    if (!cut) return { cost: 0, source: home.replica.describe(), target }
    return this.handOff(home, target, cut, 'nix')
  }

  private async share({ wave, target, fraction }: Infer<typeof SHARE.input>): Promise<Moved> {
    const { home, costModel } = this.lockedBy(wave)
    this.handoffs.checkVoters(home, target)
    const { profile, weightOf, cost } = await this.meter.weigh(home, costModel)
    const cut = cutShare(profile, fraction * cost, weightOf)
    if (!cut) throw new RangewaveError('REFUSED', 'the range has nothing to share')
    this.context.ports.log.debug({ side: cut.side, bytes: cut.bytes, meanBytes: cut.meanBytes }, 'chose a side')
    return this.handOff(home, target, cut, 'mig')
  }

  /** The new range waits for as long as the lock holds. If no share has come by then, this peer joins by itself. */
  private vacate({ wave, target, side }: Infer<typeof VACATE.input>): Promise<Moved> {
    const { home, costModel } = this.lockedBy(wave)
    const all = { side, boundary: edge(home.state, opposite(side)), weight: this.meter.peerLoad(home, costModel).cost }
    return new Promise((resolve, reject) => {
      const migrate = async (): Promise<void> => {
        const moved = await this.handOff(home, target, all, 'vacate')
        await this.joiner.withNewRange(({ replica, signal }) => {
          resolve({ ...moved, source: replica.describe() })
          return this.lock.released(wave, signal)
        })
      }
      const refuse = (): void => reject(new RangewaveError('REFUSED', 'the helper could not leave its range'))
      this.context.tasks.spawn(() => this.joiner.holding(migrate).finally(refuse))
    })
  }

  private async handOff(
    home: Primary,
    target: Descriptor,
    { side, boundary, weight }: Omit<Slice, 'bytes'>,
    reason: HandoffReason,
  ): Promise<Moved> {
    const given = beyond(slice(home.state, opposite(side), boundary), side)
    if (!(await this.handoffs.handoffSourceOf(home).handOff({ target, side, goal: boundary, reason }))) {
      throw new RangewaveError('REFUSED', 'the handoff was refused or stopped')
    }
    const owner = this.context.routes.cache.find(given)?.range
    return { cost: weight, source: home.replica.describe(), target: owner?.id === target.id ? owner : target }
  }

  private lockedBy(wave: string): { home: Primary; costModel: CostModel } {
    const costModel = this.lock.costModelOf(wave)
    const home = this.meter.home()
    if (home && this.handoffs.handoffSourceOf(home).mayBalance) return { home, costModel }
    throw new RangewaveError('REFUSED', 'the range has more urgent work than balancing')
  }
}
