import type { Callee } from '@rangewave/client'
import {
  Bell,
  type Card,
  type Endpoint,
  GOSSIP,
  ignoreExpected,
  mergeOrders,
  NO_ORDERS,
  Orders,
  pick,
  RangewaveError,
  type Rumours,
  SETTINGS,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import { KEYS } from '../store/layout.js'
import { saveAcquaintances } from './memory.js'
import { View } from './view.js'

/** The part of a card that tells what its peer holds. */
export type CardHoldings = Pick<Card, 'copies' | 'position' | 'load' | 'steadyLoad' | 'keys' | 'bytes'>

export interface GossipSources {
  holdings(): CardHoldings
  /** The peers that share a range with this one, or lead a range next to it. */
  partners(): Set<string>
  retire(rangeIds: readonly string[]): void
}

/** How often a round goes to a seed though nothing is amiss, so that parts of a cluster that lost touch meet again. */
const SEED_CHANCE = 0.05

/** Spreads peers' cards, their addresses and operators' orders, outside Raft. */
export class Gossip {
  /** Rings when a peer is new, back, or leaving. */
  readonly bell: Bell
  readonly view: View
  orders: Orders = NO_ORDERS
  private serial = 0

  constructor(
    private readonly core: Core,
    private readonly seeds: readonly Endpoint[],
    private readonly sources: GossipSources,
    server: Server,
  ) {
    const { ports, tunables, store, settings } = core
    this.bell = new Bell(ports.clock)
    this.view = new View(ports.clock, ports.random, tunables)
    this.order(store.read(KEYS.orders, Orders) ?? NO_ORDERS)
    server.handle(SETTINGS, () => settings)
    server.handle(GOSSIP, async (rumours) => {
      const { orders } = this
      this.hear(rumours)
      if (this.orders !== orders) await store.synced()
      return this.rumours(rumours.wanted)
    })
  }

  start(): void {
    const { tasks, tunables } = this.core
    tasks.repeat(tunables.gossipMs, tasks.signal, () => this.round())
  }

  card(): Card {
    const { peer, address, incarnation, zone, capacity, intent } = this.core.self
    const own = { peer, address, incarnation, zone, capacity, leaving: intent === 'leaving' }
    return { ...own, ...this.sources.holdings(), serial: ++this.serial, ageMs: 0 }
  }

  /** Other peers that seem to be up and mean to stay. */
  live(): Card[] {
    return this.view.fresh().filter(({ peer, leaving }) => !leaving && !this.core.rpc.isSuspect(peer))
  }

  take(card: Card): void {
    const { self, rpc } = this.core
    if (card.peer === self.peer) return
    rpc.directory.learn(card)
    if (!this.view.take(card)) return
    rpc.acquit(card.peer)
    this.bell.ring()
  }

  order(orders: Orders): void {
    const merged = mergeOrders(this.orders, orders)
    if (merged === this.orders) return
    this.orders = merged
    this.core.store.put(KEYS.orders, Orders.encode(merged))
    this.sources.retire(merged.retired)
  }

  /** Exchanges rumours with each of `peers` at once. Returns how many answered. */
  async tell(peers: Iterable<Callee>): Promise<number> {
    const { rpc, self } = this.core
    const exchanges = [...peers]
      .filter((peer) => peer !== self.peer)
      .map(async (peer) => this.hear(await rpc.call(peer, GOSSIP, this.rumours([]))))
    const answered = await Promise.all(exchanges.map((exchange) => exchange.then(() => true, ignoreExpected)))
    return answered.filter(Boolean).length
  }

  /** Makes this peer's card known now to those whom it most concerns. */
  async announce(): Promise<void> {
    await this.tell(new Set([...this.sources.partners(), ...this.view.selection().map(({ peer }) => peer)]))
  }

  private round(): void {
    const { ports, rpc, store, tasks } = this.core
    const { random, transport } = ports
    const partners = this.sources.partners()
    transport.keep(partners)
    this.view.trim(partners)
    const contacts = [...partners].sort().flatMap((peer) => rpc.directory.get(peer) ?? [])
    saveAcquaintances(store, this.seeds, contacts.length > 0 ? contacts : rpc.directory.all().slice(-16))

    const live = this.live().map(({ peer }) => peer)
    const unheard = [...partners].filter((peer) => !this.view.get(peer))
    const targets: (Callee | undefined)[] = [pick(random, live), pick(random, unheard)]
    if (live.length === 0) targets.push(pick(random, rpc.directory.all())?.peer)
    if (live.length === 0 || this.wanted().length > 0 || random() < SEED_CHANCE) targets.push(pick(random, this.seeds))
    tasks.spawn(() => this.tell(targets.filter((target) => target !== undefined)))
  }

  private wanted(): string[] {
    const { rpc } = this.core
    return [...this.sources.partners()].filter((peer) => !rpc.directory.get(peer) || rpc.isSuspect(peer))
  }

  private rumours(askedFor: readonly string[]): Rumours {
    const { settings, rpc } = this.core
    return {
      cluster: settings.cluster,
      cards: [this.card(), ...this.view.selection()],
      orders: this.orders,
      wanted: this.wanted(),
      found: askedFor.flatMap((peer) => rpc.directory.get(peer) ?? []),
    }
  }

  private hear({ cluster, cards, orders, found }: Rumours): void {
    if (cluster !== this.core.settings.cluster) throw new RangewaveError('REFUSED', 'that peer is in another cluster')
    for (const contact of found) this.core.rpc.directory.learn(contact)
    for (const card of cards) this.take(card)
    this.order(orders)
  }
}
