import {
  type Amounts,
  cutSlice,
  type Descriptor,
  type Key,
  midpoint,
  RangewaveError,
  readProfile,
  SPLIT,
  sum,
  votersOf,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { Giver } from './giver.js'
import { takeHandoffs } from './taker.js'

/** Below this many keys a second, a range is split by its bytes alone. */
const SPLIT_LOAD_MIN = 10

/** The one way in which keys move. It gives each primary its `Giver`, and answers newcomers. */
export class Handoffs {
  readonly giverOf: (primary: Primary) => Giver

  constructor(
    private readonly core: Core,
    copies: Copies,
    dispatcher: Dispatcher,
    gossip: Gossip,
  ) {
    takeHandoffs(core, copies, dispatcher, (primary) => this.giverOf(primary).makeWay())
    this.giverOf = copies.perPrimary((primary) => {
      const giver = new Giver(core, primary, gossip)
      core.tasks.repeat(core.tunables.upkeepMs, primary.signal, () => giver.resume())
      return giver
    })
    dispatcher.onChange(SPLIT, (primary, { target }) => this.split(primary, target))
  }

  /** Keys never move to a new range that is less safe than the one they are in. */
  checkVoters(primary: Primary, target: Descriptor): void {
    const up = primary.votersInTouch().filter(({ appetite }) => appetite !== 'declines')
    if (votersOf(target.membership).length < Math.min(this.core.settings.replicas, up.length)) {
      throw new RangewaveError('REFUSED', 'the new range has too few copies')
    }
  }

  private async split(primary: Primary, target: Descriptor): Promise<object> {
    const giver = this.giverOf(primary)
    if (primary.state.giving?.target.id === target.id) return {}
    this.checkVoters(primary, target)
    giver.makeWay()
    const goal = giver.idle ? await halfway(primary) : undefined
    return new Promise((resolve, reject) => {
      const refuse = (): void => reject(new RangewaveError('REFUSED', `range ${primary.copy.id} cannot be split now`))
      if (goal === undefined) return refuse()
      const gift = { target, side: 'right', goal, reason: 'join' } as const
      this.core.tasks.spawn(() => giver.give(gift, { reserved: () => resolve({}) }).finally(refuse))
    })
  }
}

/** The boundary that halves a range's load and bytes, or failing that, its stretch of the key space. */
async function halfway({ copy, state }: Primary): Promise<Key | undefined> {
  const { rate } = copy.load
  const profile = await readProfile(copy.range, copy.load.points())
  const busy = rate >= SPLIT_LOAD_MIN
  const share = ({ load, bytes }: Amounts): number => bytes / Math.max(1, state.bytes) + (busy ? load / rate : 0)
  const total = sum(profile.map(share))
  const goal = cutSlice(profile, 'right', total / 2, share)?.boundary
  return goal !== undefined && goal > state.lo && goal < state.hi ? goal : midpoint(state)
}
