import {
  backoffMs,
  type Card,
  HOME_SEAT,
  ignoreExpected,
  isFresh,
  type Key,
  pick,
  RangewaveError,
  sleep,
  SPLIT,
  START,
  votersOf,
} from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Gossip } from '../gossip/gossip.js'
import { homeOf } from './holdings.js'

/** A source may be busy with other newcomers for minutes, and making the new range again would gain nothing. */
const SPLIT_TRIES_MAX = 1024

/** Gets this peer a range of its own whenever it has none: on joining, on returning late, and after a migration. */
export class Newcomer {
  /** New ranges that some task here is about to have filled. Any other is abandoned. */
  private readonly wanted = new Set<string>()
  private holds = 0

  constructor(
    private readonly core: Core,
    private readonly copies: Copies,
    private readonly gossip: Gossip,
  ) {
    const { tasks, tunables } = core
    copies.on('primary', (primary) => {
      tasks.repeat(tunables.upkeepMs, primary.signal, async () => {
        if (isFresh(primary.state) && !this.wanted.has(primary.copy.id)) await primary.submit({ type: 'abandon' })
      })
    })
  }

  start(): void {
    const { tasks, tunables } = this.core
    tasks.repeat(tunables.upkeepMs, tasks.signal, async () => {
      if (this.holds === 0 && this.isHomeless()) await this.withNewRange((primary) => this.join(primary))
    })
  }

  /** Keeps this peer from joining by itself while `work` finds it a place. */
  async holding<T>(work: () => Promise<T>): Promise<T> {
    this.holds++
    try {
      return await work()
    } finally {
      this.holds--
    }
  }

  /** Makes a range with its full set of voters, for `place` to have filled. */
  withNewRange<T>(place: (primary: Primary) => Promise<T>): Promise<T> {
    return this.holding(async () => {
      const { tunables, tasks, settings } = this.core
      const copy = this.copies.create()
      this.wanted.add(copy.id)
      try {
        const whole = (): boolean =>
          copy.primary !== undefined &&
          votersOf(copy.state.membership).length >= Math.min(settings.replicas, 1 + this.gossip.live().length)
        await copy.bell.until(whole, 4 * tunables.callTimeoutMs, tasks.signal)
        if (!copy.primary) throw new RangewaveError('UNAVAILABLE', 'a new range could not elect a primary')
        return await place(copy.primary)
      } finally {
        this.wanted.delete(copy.id)
      }
    })
  }

  private isHomeless(): boolean {
    const arriving = ({ seat, state, adrift }: Copy): boolean => seat === HOME_SEAT && !!state.taking && !adrift
    return this.core.self.intent === 'staying' && !homeOf(this.copies) && !this.copies.all().some(arriving)
  }

  private async join({ copy, state, signal }: Primary): Promise<void> {
    const { router, tunables, ports } = this.core
    for (let tries = 0; tries < SPLIT_TRIES_MAX && isFresh(state) && this.isHomeless(); tries++) {
      const call = router.within(2 * tunables.callTimeoutMs, signal)
      const split = router.toKey(SPLIT, { key: this.chooseSource(tries) }, { target: copy.describe() }, call)
      if (await split.catch(ignoreExpected)) return
      await sleep(ports.clock, backoffMs(ports.random, tries, tunables.tickMs / 4, tunables.upkeepMs), signal)
    }
  }

  /** The heaviest range first. Many may be joining at once, so each refusal widens the choice. */
  private chooseSource(refusals: number): Key {
    const { random } = this.core.ports
    const cards = this.gossip.view.fresh().filter(({ position }) => position !== undefined)
    const sum = (field: 'load' | 'bytes'): number => cards.reduce((total, card) => total + card[field], 1)
    const [load, bytes] = [sum('load'), sum('bytes')]
    const weight = (card: Card): number => (card.load / load + card.bytes / bytes) / card.capacity
    cards.sort((a, b) => weight(b) - weight(a))
    const [heaviest] = cards
    const choices = heaviest && weight(heaviest) > 0 ? cards.slice(0, 1 + (refusals >> 1)) : cards
    return pick(random, choices)?.position ?? START
  }
}
