import { createSession, type Session } from '@rangewave/client'
import {
  abortable,
  DamageError,
  type Discovery,
  type Disk,
  type Endpoint,
  EVERYTHING,
  ignoreExpected,
  invalid,
  isRelayed,
  LEVEL_MAX,
  type Ports,
  RangewaveError,
  Settings,
  sleep,
  Tasks,
  type Transport,
  type Tunables,
} from '@rangewave/protocol'
import { ClusterState } from '../context/cluster-state.js'
import { resolveCluster, type RequestedSettings } from '../cluster/resolve-cluster.js'
import { transferLeaderships } from '../cluster/drain.js'
import { awaitService } from '../cluster/readiness.js'
import type { PeerContext, Self } from '../context/context.js'
import { noteDamage, openOrResetStore } from '../damage/reset.js'
import { ClusterMeetings } from '../network/cluster-meetings.js'
import { discoverCluster } from '../network/discover-cluster.js'
import { dropStore, YieldError } from '../network/drop-store.js'
import { RelayKeeper } from '../network/relay-keeper.js'
import { requireDialableByAll } from '../network/released-peers.js'
import { withLoopback } from '../rpc/loopback.js'
import { loadKnownPeers, saveKnownPeers } from '../gossip/known-peers.js'
import { KEYS } from '../store/layout.js'
import { Spaces } from '../store/spaces.js'
import type { Store } from '../store/store.js'
import { IdentityGuard, type OpenProbe, refuseCopiedFolder } from './identity.js'
import { loadIncarnation, saveIncarnation } from '../context/incarnation.js'
import { noteCleanStop, startProbation } from '../context/probation.js'
import { assemble, type PeerComponents } from './components.js'

export interface PeerConfig extends RequestedSettings {
  seeds: readonly Endpoint[]
  tunables: Tunables
  zone?: string | undefined
  capacity?: number | undefined
  threshold?: number | undefined
}

/** What a peer runs on, beside the ports that a client has too. */
export interface PeerPorts extends Ports {
  disk: Disk
  openProbe: OpenProbe
  /** The transport's, to be stored if the disk has none yet. */
  privateKey?: Uint8Array
  /** Set for a peer that finds its cluster on the local network. It is closed with the transport. */
  discovery?: Discovery | undefined
}

/** Why a peer is no longer running. After a failure with a `DamageError`, its next start resets its store. */
export type Ending = { reason: 'stopped' | 'left' } | { reason: 'failed'; error: unknown }

/** Starts a peer on the given ports, and stops it. The daemon and the simulator both run this. */
export class PeerProcess {
  /** Resolves once the peer serves. If it cannot, the peer ends, and this rejects. */
  readonly ready: Promise<PeerComponents>
  /** Never rejects. By then the disk and the transport are closed. */
  readonly ended: Promise<Ending>
  /** Set once the peer knows its cluster. */
  components: PeerComponents | undefined
  private readonly tasks: Tasks
  private readonly disk: Disk
  private readonly transport: Transport
  private readonly discovery: Discovery | undefined
  private readonly opening: Promise<Store>
  private readonly session: Session
  private finish!: (ending: Promise<Ending>) => void
  private stopping: Promise<unknown> | undefined

  constructor(
    { disk, openProbe, privateKey, discovery, ...given }: PeerPorts,
    private readonly config: PeerConfig,
  ) {
    const ports = { ...given, transport: withLoopback(given.transport, given.clock) }
    const fail = (error: unknown): void => this.end({ reason: 'failed', error })
    this.tasks = new Tasks(ports, config.tunables.tickMs, fail)
    this.disk = disk
    this.transport = given.transport
    this.discovery = discovery
    this.opening = openOrResetStore({ ...ports, disk }, config.tunables, fail)
    const itself = [ports.transport.peer]
    this.session = createSession(ports, config.tunables, () => itself)
    this.ended = new Promise((resolve) => (this.finish = resolve))
    this.ready = abortable(this.start(openProbe, privateKey), this.tasks.signal).catch(async (error: unknown) => {
      fail(error)
      const ending = await this.ended
      throw ending.reason === 'failed'
        ? ending.error
        : new RangewaveError('ABORTED', 'the peer stopped before it served')
    })
  }

  /** Passes on the lead of each range first. */
  async stop(reason: 'stopped' | 'left' = 'stopped'): Promise<void> {
    this.stopping ??= abortable(this.windDown(), this.tasks.signal).catch(ignoreExpected)
    await this.stopping
    this.end({ reason })
    await this.ended
  }

  private async start(openProbe: OpenProbe, privateKey: Uint8Array | undefined): Promise<PeerComponents> {
    const { config, session, tasks, discovery } = this
    const store = await this.opening
    if (privateKey && !store.get(KEYS.privateKey)) store.put(KEYS.privateKey, privateKey)
    const { ports, tunables, rpc } = session
    const { peer, address, reach, reserve } = this.transport
    const stored = store.read(KEYS.settings, Settings)
    const cluster = new ClusterState(store)
    if (cluster.level > LEVEL_MAX) throw invalid('the data folder is of a cluster that was upgraded past this release')
    rpc.generation = cluster.generation
    const found = discovery && !stored ? await discoverCluster(session, discovery, tasks.signal) : undefined
    const given = found?.seeds ?? config.seeds
    if (!stored && given.length === 0 && isRelayed({ address })) {
      throw invalid('a relayed peer cannot start a cluster: give --join the address of a peer that can be dialled')
    }
    const settings = await resolveCluster(session, stored ?? found?.settings, config.seeds, config, tasks.signal)
    const known = loadKnownPeers(store)
    const seeds = given.length > 0 ? given : known.seeds
    if (stored || seeds.length > 0) await requireDialableByAll(session, cluster.level, [...seeds, ...known.contacts])
    const { zone = '', capacity = 1, threshold } = config
    const last = loadIncarnation(store)
    if (last) await refuseCopiedFolder(session, openProbe, last, [...seeds, ...known.contacts])
    // The time keeps it rising even for a folder that was restored from a copy.
    const incarnation = Math.max((last?.number ?? 0) + 1, Math.floor(ports.clock.now()))
    saveIncarnation(store, { number: incarnation, address })
    const own = { peer, address, reach, incarnation, zone, capacity, threshold }
    const self: Self = { ...own, intent: 'staying', onProbation: false, served: 0 }
    for (const contact of [self, ...known.contacts]) rpc.addressBook.learn(contact)

    const spaces = new Spaces(store, tasks, ports.clock)
    const context: PeerContext = { ...session, self, settings, cluster, store, tasks, spaces }
    startProbation(context)
    await context.spaces.resume()
    const components = assemble(context, seeds, () => tasks.spawn(() => this.stop('left')))
    const guard = new IdentityGuard(context, components.gossip, components.server, openProbe)
    const meetings =
      discovery && new ClusterMeetings(context, components, discovery, () => tasks.fail(new YieldError()))
    if (meetings) components.warnings.push(() => meetings.warnings())
    await components.replicas.load()
    if (!stored) {
      store.put(KEYS.settings, Settings.encode(settings))
      saveKnownPeers(store, seeds, [], seeds.length > 0)
      if (seeds.length === 0) {
        cluster.merge({ level: LEVEL_MAX })
        components.replicas.create(EVERYTHING)
      }
    }
    await store.synced()
    this.components = components
    ports.transport.accept((channel) => components.server.accept(channel))

    // Others learn the new address, and this peer learns of any range that was replaced, before it votes.
    const greeted = components.gossip.exchangeWith([...seeds, ...components.inventory.partners()])
    await Promise.race([greeted, sleep(ports.clock, tunables.gossipMs, tasks.signal)])
    if (reserve) await new RelayKeeper(context, components.gossip, reserve).start()
    components.start()
    meetings?.start()
    if (last) guard.watch([...seeds, { address: last.address ?? address }])
    await awaitService(components, stored !== undefined)
    ports.log.info({ peer, address, cluster: settings.cluster }, 'serving')
    return components
  }

  private async windDown(): Promise<void> {
    if (!this.components) return
    const { context, replicas, gossip } = this.components
    await transferLeaderships(context, replicas)
    // Lets the replies that are under way go out.
    await sleep(context.ports.clock, context.tunables.tickMs)
    gossip.saveContacts()
    // With nothing logged after it, the last batch says exactly where the log ends.
    for (const replica of replicas.held()) replica.close()
    noteCleanStop(context)
    await context.store.synced()
  }

  private end(ending: Ending): void {
    if (this.tasks.signal.aborted) return
    const { ports, rpc } = this.session
    if (ending.reason === 'failed' && !(ending.error instanceof RangewaveError)) {
      ports.log.error({ err: ending.error }, 'stopping after a failure')
    }
    const damage = ending.reason === 'failed' && ending.error instanceof DamageError ? ending.error : undefined
    if (damage) ports.log.warn({ cause: damage.finding }, 'found damage on its disk, and stops serving')
    const yields = ending.reason === 'failed' && ending.error instanceof YieldError
    this.tasks.stop()
    rpc.close()
    const closing = Promise.allSettled([
      this.closeDisk(damage, yields),
      ports.transport.close(),
      this.discovery?.close(),
    ])
    this.finish(
      closing.then(([closed]) => {
        if (!damage && !(yields && closed.status === 'rejected')) return ending
        return { reason: 'failed', error: closed.status === 'fulfilled' ? closed.value : (closed.reason as unknown) }
      }),
    )
  }

  /** Gives what has become of the damage, if there was any. */
  private async closeDisk(damage: DamageError | undefined, yields: boolean): Promise<RangewaveError | undefined> {
    const store = await this.opening.catch(() => undefined)
    if (store && !(await store.stop())) return damage
    try {
      if (yields) await dropStore(this.disk)
      return damage && (await noteDamage(this.disk, damage))
    } finally {
      await this.disk.close()
    }
  }
}
