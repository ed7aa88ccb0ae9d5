/**
 * Push-pull gossip, outside Raft. In each round a peer picks a few others, sends its own info, a sample of others' and
 * the admin state, and merges the same from the reply.
 *
 * Invariant: merging is monotonic, so peers converge whatever the order of messages. A peer's info is ordered by
 * incarnation and serial, and the admin state by `mergeAdminStates`.
 */
import type { RpcTarget } from '@rangewave/client'
import {
  Condvar,
  type Contact,
  type PeerInfo,
  type Endpoint,
  GOSSIP,
  ignoreExpected,
  LEVEL_MAX,
  pick,
  RangewaveError,
  type GossipMessage,
  SETTINGS,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import { saveKnownPeers } from './known-peers.js'
import { PeerView } from './peer-view.js'
import { Reachability } from './reachability.js'

/** The part of a peer's info that says what it holds. */
export type InventorySummary = Pick<
  PeerInfo,
  'replicaCount' | 'position' | 'load' | 'steadyLoad' | 'keys' | 'bytes' | 'stored' | 'room' | 'homes'
>

export interface GossipSources {
  inventory(): InventorySummary
  /** The peers that share a range with this one, or lead a range next to it. */
  partners(): Set<string>
  /** Whether some range with keys has no voter but this peer. */
  holdsOnlyVoter(): boolean
}

/** How often a round goes to a seed though nothing is amiss, so that parts of a cluster that lost touch meet again. */
const SEED_CHANCE = 0.05

/** Spreads peer infos, addresses and the admin state. */
export class Gossip {
  /** Notified when a peer is new, back, or leaving. */
  readonly changed: Condvar
  readonly view: PeerView
  readonly reachability: Reachability
  /** Called when others know this peer's id under a later incarnation, with whether that one is still heard from. */
  onTwin: ((twin: Contact, alive: boolean) => void) | undefined
  /** Whether another peer's admin state has been merged since this process started. */
  hasMerged = false
  private serial = 0
  private lastInventory: { summary: InventorySummary; atMs: number } | undefined
  /** As of the last round. */
  private partners = new Set<string>()

  constructor(
    private readonly context: PeerContext,
    private readonly seeds: readonly Endpoint[],
    private readonly sources: GossipSources,
    server: Server,
  ) {
    const { ports, tunables, store, settings, cluster } = context
    this.changed = new Condvar(ports.clock)
    this.view = new PeerView(ports.clock, ports.random, tunables)
    this.reachability = new Reachability(context)
    server.handle(SETTINGS, () => settings)
    server.handle(GOSSIP, async (message) => {
      const { admin } = cluster
      const undialable = this.merge(message)
      if (cluster.admin !== admin) await store.synced()
      // A sender whose id is in use by a later process learns where that one is.
      const [sender] = message.infos
      const outbid = sender && isTwinOf(sender, context.rpc.addressBook.get(sender.peer))
      return { ...this.message(outbid ? [...message.wanted, sender.peer] : message.wanted), undialable }
    })
  }

  start(): void {
    const { tasks, tunables } = this.context
    tasks.repeat(tunables.gossipMs, tasks.signal, () => this.round())
  }

  info(): PeerInfo {
    this.lastInventory = { summary: this.sources.inventory(), atMs: this.context.ports.clock.now() }
    return this.infoWith(this.lastInventory.summary)
  }

  /** For periodic work. An idle peer with many replicas counts them once in a round, since that is most of what it does. */
  recentInfo(): PeerInfo {
    const { ports, tunables } = this.context
    if (!this.lastInventory) return this.info()
    const { summary, atMs } = this.lastInventory
    const isIdle = summary.replicaCount > tunables.replicasKeptMax && summary.load < tunables.loadFloor
    return isIdle && ports.clock.now() - atMs < tunables.gossipMs ? this.infoWith(summary) : this.info()
  }

  private infoWith(summary: InventorySummary): PeerInfo {
    const { peer, address, reach, incarnation, zone, capacity, intent } = this.context.self
    const own = { peer, address, reach, incarnation, zone, capacity, leaving: intent === 'leaving', level: LEVEL_MAX }
    return { ...own, ...summary, serial: ++this.serial, ageMs: 0 }
  }

  /** Other peers that seem to be up and mean to stay. */
  live(): PeerInfo[] {
    return this.view.fresh().filter(({ peer, leaving }) => !leaving && !this.context.rpc.isSuspect(peer))
  }

  take(info: PeerInfo): void {
    const { self, rpc } = this.context
    if (info.peer === self.peer) return
    rpc.addressBook.learn(info)
    if (!this.view.take(info)) return
    rpc.markReachable(info.peer)
    this.changed.notifyAll()
  }

  /** Gossips with each of `peers` at once. Returns how many answered. */
  async exchangeWith(peers: Iterable<RpcTarget>): Promise<number> {
    const { rpc, self } = this.context
    const exchanges = [...peers]
      .filter((peer) => peer !== self.peer)
      .map(async (to) => {
        const reply = await rpc.call(to, GOSSIP, this.message([]))
        // A seed's name may stand for several peers. Pairs that each kept to the one that answered first would never meet.
        if (typeof to !== 'string' && to.peer === undefined) rpc.release(to, GOSSIP.protocol)
        return this.merge(reply)
      })
    const answered = await Promise.all(exchanges.map((exchange) => exchange.then(() => true, ignoreExpected)))
    return answered.filter(Boolean).length
  }

  /** Gossips at once with this peer's partners and a sample of others. */
  async announce(): Promise<void> {
    await this.exchangeWith(new Set([...this.sources.partners(), ...this.view.selection().map(({ peer }) => peer)]))
  }

  /** Stores whom a restart should look for. */
  saveContacts(partners = this.sources.partners()): void {
    const { rpc, store, self } = this.context
    const contacts = [...new Set([...partners, ...(self.reach?.relays ?? [])])]
      .sort()
      .flatMap((peer) => rpc.addressBook.get(peer) ?? [])
    const known = contacts.length > 0 ? contacts : rpc.addressBook.all().slice(-16)
    const knowsOthers = known.some(({ peer }) => peer !== self.peer)
    saveKnownPeers(store, this.seeds, known, knowsOthers && !this.sources.holdsOnlyVoter())
  }

  private round(): void {
    const { ports, rpc, tasks } = this.context
    const { random, transport } = ports
    const partners = (this.partners = this.sources.partners())
    transport.keep(partners)
    this.view.trim(partners)
    this.saveContacts(partners)

    const live = this.live().map(({ peer }) => peer)
    const unheard = [...partners].filter((peer) => !this.view.get(peer))
    const targets: (RpcTarget | undefined)[] = [pick(random, live), pick(random, unheard)]
    if (live.length === 0) targets.push(pick(random, rpc.addressBook.all())?.peer)
    if (live.length === 0 || this.wanted().length > 0 || random() < SEED_CHANCE) targets.push(pick(random, this.seeds))
    tasks.spawn(() => this.exchangeWith(targets.filter((target) => target !== undefined)))
  }

  private wanted(): string[] {
    const { rpc } = this.context
    return [...this.partners].filter((peer) => !rpc.addressBook.get(peer) || rpc.isSuspect(peer))
  }

  private message(askedFor: readonly string[]): GossipMessage {
    const { settings, rpc } = this.context
    return {
      cluster: settings.cluster,
      infos: [this.recentInfo(), ...this.view.selection()],
      adminState: this.context.cluster.admin,
      wanted: this.wanted(),
      found: askedFor.flatMap((peer) => rpc.addressBook.get(peer) ?? []),
    }
  }

  /** Gives why the sender cannot be dialled, if it cannot. */
  private merge({ cluster, infos, adminState, found, undialable }: GossipMessage): string | undefined {
    const { settings, self, rpc } = this.context
    if (cluster !== settings.cluster) throw new RangewaveError('REFUSED', 'that peer is in another cluster')
    const isTwin = (contact: Contact): boolean => isTwinOf(self, contact)
    const twin = infos.find(isTwin) ?? found.find(isTwin)
    if (twin) this.onTwin?.(twin, infos.some(isTwin))
    for (const contact of found) if (contact.peer !== self.peer) rpc.addressBook.learn(contact)
    for (const info of infos) this.take(info)
    this.context.cluster.merge(adminState)
    this.hasMerged = true
    const [sender] = infos
    if (sender && undialable !== undefined) this.reachability.toldBy(sender.peer, undialable)
    return sender && this.reachability.heardFrom(sender)
  }
}

/** Whether `other` is another process with the same id as `own`, and not merely its earlier life. */
function isTwinOf(own: Contact, other: Contact | undefined): boolean {
  if (other?.peer !== own.peer) return false
  return other.incarnation === own.incarnation ? other.address !== own.address : other.incarnation > own.incarnation
}
