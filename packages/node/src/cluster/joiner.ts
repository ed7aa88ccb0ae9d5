import {
  backoffMs,
  type PeerInfo,
  hasRoom,
  ignoreExpected,
  rangeBytesOf,
  isFresh,
  GIVE_RANGE,
  pick,
  RangewaveError,
  sleep,
  SPLIT,
  START,
  votersOf,
} from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { Primary } from '../replica/primary.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import { homeOf } from './inventory.js'

/** A source may be busy with other joiners for minutes, and creating the new range again would gain nothing. */
const SPLIT_TRIES_MAX = 1024

/** A range may take long to copy. The channel's pings notice a peer that has died meanwhile. */
const GIFT_TIMEOUT_MS = 600_000

/** Gets this peer a range of its own whenever it has none: on joining, on returning late, and after a migration. */
export class Joiner {
  /** New ranges that a task here is about to fill. Any other range without keys is abandoned. */
  private readonly wanted = new Set<string>()
  private holds = 0

  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    private readonly gossip: Gossip,
  ) {
    // A new range leads itself a tick after it is created, and by then it is wanted.
    replicas.chores.add((primary) =>
      isFresh(primary.state) && !this.wanted.has(primary.replica.id) ? primary.submit({ type: 'abandon' }) : undefined,
    )
  }

  start(): void {
    const { tasks, tunables } = this.context
    tasks.repeat(tunables.maintenanceMs, tasks.signal, async () => {
      if (this.holds > 0 || !this.needsRange()) return
      await (hasManyRanges(this.context) ? this.askForRange() : this.withNewRange((primary) => this.join(primary)))
    })
  }

  /** Suspends automatic joining while `work` finds this peer a range. */
  async holding<T>(work: () => Promise<T>): Promise<T> {
    this.holds++
    try {
      return await work()
    } finally {
      this.holds--
    }
  }

  /** Creates an empty range with its full set of voters, and calls `place` to fill it. */
  withNewRange<T>(place: (primary: Primary) => Promise<T>): Promise<T> {
    return this.holding(async () => {
      const { tunables, tasks, settings } = this.context
      const replica = this.replicas.create()
      this.wanted.add(replica.id)
      try {
        const whole = (): boolean =>
          replica.primary !== undefined &&
          votersOf(replica.state.membership).length >= Math.min(settings.replicas, 1 + this.gossip.live().length)
        await replica.changed.until(whole, 4 * tunables.callTimeoutMs, tasks.signal)
        if (!replica.primary) throw new RangewaveError('UNAVAILABLE', 'a new range could not elect a primary')
        return await place(replica.primary)
      } finally {
        this.wanted.delete(replica.id)
      }
    })
  }

  private needsRange(): boolean {
    const arriving = ({ isHome, state, isolated }: Replica): boolean => isHome && !!state.incoming && !isolated
    return this.context.self.intent === 'staying' && !homeOf(this.replicas) && !this.replicas.all().some(arriving)
  }

  /** Under `auto` the range comes with its replicas, and only one of them moves here. */
  private async askForRange(): Promise<void> {
    const { rpc, ports, tunables, tasks, self } = this.context
    for (let tries = 0; hasManyRanges(this.context) && this.needsRange() && !self.onProbation; tries++) {
      const [own, source] = [this.gossip.info(), this.chooseSource(tries)]
      if (!hasRoom(own, rangeBytesOf(this.context.settings))) return
      const given = source && (await rpc.call(source.peer, GIVE_RANGE, own, GIFT_TIMEOUT_MS).catch(ignoreExpected))
      const pauseMs = backoffMs(ports.random, tries, tunables.tickMs / 4, tunables.maintenanceMs)
      await this.replicas.changed.until(
        () => !this.needsRange(),
        given ? tunables.callTimeoutMs : pauseMs,
        tasks.signal,
      )
    }
  }

  private async join({ replica, state, signal }: Primary): Promise<void> {
    const { router, tunables, ports } = this.context
    for (let tries = 0; tries < SPLIT_TRIES_MAX && isFresh(state) && this.needsRange(); tries++) {
      const call = router.within(2 * tunables.callTimeoutMs, signal)
      const split = router.toKey(
        SPLIT,
        { key: this.chooseSource(tries)?.position ?? START },
        { target: replica.describe() },
        call,
      )
      if (await split.catch(ignoreExpected)) return
      await sleep(ports.clock, backoffMs(ports.random, tries, tunables.tickMs / 4, tunables.maintenanceMs), signal)
    }
  }

  /** The heaviest range first. Many may be joining at once, so each refusal widens the choice. */
  private chooseSource(refusals: number): PeerInfo | undefined {
    const { random } = this.context.ports
    const infos = this.gossip.view.fresh().filter(({ position }) => position !== undefined)
    const sum = (field: 'load' | 'bytes'): number => infos.reduce((total, info) => total + info[field], 1)
    const [load, bytes] = [sum('load'), sum('bytes')]
    const weight = (info: PeerInfo): number => (info.load / load + info.bytes / bytes) / info.capacity
    infos.sort((a, b) => weight(b) - weight(a))
    const [heaviest] = infos
    const choices = heaviest && weight(heaviest) > 0 ? infos.slice(0, 1 + (refusals >> 1)) : infos
    return pick(random, choices)
  }
}
