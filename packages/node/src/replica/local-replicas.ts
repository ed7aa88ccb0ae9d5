import {
  type AdminState,
  type HardState,
  Condvar,
  confirmedGenerationOf,
  type Infer,
  RANGE_FENCED,
  type Command,
  Descriptor,
  REPLICA_REMOVED,
  provesRemoved,
  type LogEntry,
  freshState,
  HOME_REPLICA_ID,
  FIRST_INDEX,
  invariant,
  isDataCommand,
  memberAt,
  type LogPosition,
  type Membership,
  NO_REPLICA_ID,
  prefixed,
  type RaftMessage,
  randomId,
  RangeContents,
  readAll,
  type Result,
  schema,
  type Span,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { loadStoreLoss, predatesLoss } from '../context/store-loss.js'
import { tableOf } from '../store/extent-table.js'
import { KEYS } from '../store/layout.js'
import { ReplicaRecord } from '../store/replica-record.js'
import type { Applied } from './applier.js'
import { FENCED_HERE, fenceOf, hasLostSplit, isKnown, LOST_ENTRIES } from './fencing.js'
import { Chores } from './chores.js'
import { deferSweeps } from './defer-sweeps.js'
import type { LogBudget } from './log-budget.js'
import { RaftDriver } from './raft-driver.js'
import { Replica } from './replica.js'
import { UnbornReplicas } from './unborn.js'
import { RaftStorage } from './raft-storage.js'
import type { Primary } from './primary.js'

/**
 * Left by a dropped replica. It keeps that replica id from being used here again, and tells others where the range
 * went.
 */
const Tombstone = schema.message('Tombstone', {
  replicaId: [1, schema.uint32],
  proof: [2, Descriptor],
  fencedBy: [3, schema.double, 'optional'],
})
type Tombstone = Infer<typeof Tombstone>

/** Where a new range's replicas begin. */
const FIRST_HARD_STATE: HardState = { term: 1, votedFor: NO_REPLICA_ID }
const FIRST_POSITION: LogPosition = { index: FIRST_INDEX, term: 1 }

export interface ReplicaListeners {
  primary: (primary: Primary) => void
  /** Called for each command but data commands, on every replica, in the tick in which it was applied. */
  command: (replica: Replica, command: Command, result: Result) => void
  /** Called once this peer has started, for each replica that is or becomes fenced. */
  fenced: (replica: Replica) => void
}

/** The replicas that this peer holds. One is dropped only on proof that it was removed, or that its range has ended. */
export class LocalReplicas {
  /** Notified when a replica is added, is dropped, changes its metadata or becomes primary. */
  readonly changed: Condvar
  readonly chores: Chores
  /** Starts to send a member its snapshot, or returns false if that must wait. */
  startSnapshot: ((replica: Replica, replicaId: number) => boolean) | undefined
  private readonly driver: RaftDriver
  private readonly unborn: UnbornReplicas
  private readonly byId = new Map<string, Replica>()
  private readonly listeners: { [K in keyof ReplicaListeners]: ReplicaListeners[K][] } = {
    primary: [],
    command: [],
    fenced: [],
  }
  private started = false

  constructor(
    private readonly context: PeerContext,
    logBudget: LogBudget,
  ) {
    this.changed = new Condvar(context.ports.clock)
    this.chores = new Chores(context)
    this.driver = new RaftDriver(context, logBudget)
    this.unborn = new UnbornReplicas(context, this.driver)
    context.rpc.onRefused = (peer) => this.byId.forEach((replica) => replica.forgetLeaderOn(peer))
    context.routes.onUpdate((update) => this.review(update))
    context.cluster.onChange((before) => this.applyRecoveries(before))
  }

  on<K extends keyof ReplicaListeners>(event: K, listener: ReplicaListeners[K]): void {
    this.listeners[event].push(listener)
  }

  /** Calls `make` for each future primary, and returns a function that finds the result. */
  perPrimary<T>(make: (primary: Primary) => T): (primary: Primary) => T {
    const made = new WeakMap<Primary, T>()
    this.on('primary', (primary) => made.set(primary, make(primary)))
    return (primary) => {
      const found = made.get(primary)
      invariant(found, 'every primary was announced')
      return found
    }
  }

  get(id: string): Replica | undefined {
    return this.byId.get(id)
  }

  /** Without those that are superseded or fenced. */
  all(): Replica[] {
    return [...this.byId.values()].filter((replica) => replica.current)
  }

  held(): IterableIterator<Replica> {
    return this.byId.values()
  }

  primaries(): Primary[] {
    return this.all().flatMap((replica) => replica.primary ?? [])
  }

  tombstone(id: string): Tombstone | undefined {
    return this.context.store.read(KEYS.tombstones + id, Tombstone)
  }

  /** Whether `recover` is known to have given this range up. */
  isLost(id: string): boolean {
    const { admin } = this.context.cluster
    const listed = admin.retired.includes(id) || admin.recoveries.some(({ lost }) => lost.includes(id))
    return listed || isKnown(this.fencedBy(id), admin)
  }

  /** Stops a replica for good. Its data stays, for `recover` to read or to be set aside. */
  fence(replica: Replica, fencedBy: number, warning = 'stopped a replica whose range recover has given up'): void {
    if (replica.fenced) return
    this.context.ports.log.warn({ range: replica.id }, warning)
    replica.storage.record.fencedBy = fencedBy
    replica.storage.saveRecord()
    this.context.store.hurry()
    replica.close()
    if (this.started) for (const listener of this.listeners.fenced) listener(replica)
    this.changed.notifyAll()
  }

  dropFenced(replica: Replica): void {
    if (this.get(replica.id) === replica) this.drop(replica, { ...replica.describe(), primary: '' })
  }

  /** Keeps a replica that this peer has lost from being created again. Its leader then finds it silent. */
  bury(replicaId: number, proof: Descriptor): void {
    this.context.store.put(KEYS.tombstones + proof.id, Tombstone.encode({ replicaId, proof, fencedBy: FENCED_HERE }))
  }

  async load(): Promise<void> {
    const { store, spaces } = this.context
    for (const [id, encoded] of await readAll(prefixed(store, KEYS.replicas))) {
      const storage = new RaftStorage(store, id, ReplicaRecord.decode(encoded))
      const range = await RangeContents.load(spaces.table(storage.record.space, storage.record.extents))
      this.hold(storage, range, storage.restore())
    }
    store.wal.endReplay()
  }

  /** Until now the replicas neither vote nor campaign. */
  start(): void {
    const { tasks, ports, tunables } = this.context
    this.started = true
    for (const replica of this.held()) {
      if (replica.fenced) for (const listener of this.listeners.fenced) listener(replica)
      else replica.start()
    }
    let ticks = 0
    const tick = (): void => {
      cancel = ports.clock.after(tasks.alignToTick(tunables.tickMs), tick)
      ticks++
      this.driver.turn(() => this.byId.forEach((replica) => replica.tick(ticks)))
    }
    let cancel = ports.clock.after(tasks.alignToTick(tunables.tickMs), tick)
    tasks.signal.addEventListener('abort', () => {
      cancel()
      for (const replica of this.held()) replica.close()
    })
  }

  /** Creates a range with its home replica here. Only a cluster's first range starts with bounds. */
  create(bounds: Span = { lo: START, hi: START }): Replica {
    const { spaces, self, ports } = this.context
    const { peer, address, incarnation, zone } = self
    const state = { ...freshState(randomId(ports.random), { peer, address, incarnation, zone }), ...bounds }
    const range = new RangeContents(spaces.table(), state)
    range.save()
    return this.install(range, HOME_REPLICA_ID, FIRST_HARD_STATE, FIRST_POSITION)
  }

  /** Makes `range`, whose table is complete, this peer's replica, in place of any other. `whole` is what it was split off. */
  install(range: RangeContents, replicaId: number, fresh: HardState, base: LogPosition, whole?: Replica): Replica {
    const { store, spaces, cluster } = this.context
    const { id } = range.state
    const old = this.get(id)
    old?.close()
    if (old) this.discard(old)
    const elder = old ?? whole
    const generation = elder ? elder.storage.record.generation : confirmedGenerationOf(cluster.admin.recoveries)
    const { hardState, probe } = this.unborn.handOver(id, replicaId, fresh)
    const { space, extents } = tableOf(range)
    const storage = new RaftStorage(store, id, { space, extents, replicaId, hardState, base, generation })
    storage.create()
    spaces.claim(tableOf(range))
    const replica = this.hold(storage, range, [])
    if (this.started && !replica.fenced) replica.start(whole && whole.raft.leader !== undefined)
    if (probe && whole) replica.step(probe.message, probe.sender)
    return replica
  }

  receive(id: string, message: RaftMessage, sender: string, inheritedAt?: number): void {
    if (!this.started) return
    const { rpc, tasks } = this.context
    const replica = this.get(id)
    const tombstone = replica ? undefined : this.tombstone(id)
    const { fencedBy, replicaId = NO_REPLICA_ID } = replica?.storage.record ?? tombstone ?? {}
    if (fencedBy !== undefined && isKnown(fencedBy, this.context.cluster.admin)) {
      return rpc.notify(sender, RANGE_FENCED, { range: id, generation: fencedBy })
    }
    // Its leader must find a replica that was stopped on this peer alone silent, and so replace it.
    if (fencedBy !== undefined && message.to <= replicaId) return
    const senderGone = replica && provesRemoved(replica.state, message.from)
    const proof = replica ? senderGone && replica.describe() : tombstone?.proof
    if (proof && provesRemoved(proof, message.from)) rpc.notify(sender, REPLICA_REMOVED, proof)
    else if (replica?.replicaId === message.to) tasks.guard(() => this.step(replica, message, sender))
    else if (!replica && !tombstone && this.isUnborn(id, inheritedAt))
      this.unborn.step(id, message, sender, this.isSplitting(id))
    else if (message.type === 'append' || message.type === 'heartbeat') {
      const missing = { type: 'missing', from: message.to, to: message.from, term: message.term } as const
      this.driver.send(sender, { range: id, message: missing })
    }
  }

  /** With no replica and no tombstone, this peer has never had the range, unless it has lost its store since it was added. */
  private isUnborn(id: string, incarnation: number | undefined): boolean {
    return (
      incarnation !== undefined && !this.isLost(id) && !predatesLoss({ incarnation }, loadStoreLoss(this.context.store))
    )
  }

  private isSplitting(rightId: string): boolean {
    return this.all().some(({ state, isolated }) => state.splitting?.id === rightId && !isolated)
  }

  /** Both halves reach the disk in one batch. A replica or tombstone of the new range that came first is never overwritten. */
  private installSplitOff(whole: Replica, right: RangeContents): void {
    const { spaces, ports } = this.context
    const { id, membership } = right.state
    whole.range.splitOff = undefined
    whole.storage.record.extents = tableOf(whole.range).extents
    whole.storage.saveRecord()
    const load = whole.load.take(right.state)
    whole.primary?.broadcastHeartbeat()
    if (this.get(id) || this.tombstone(id) || !memberAt(membership, whole.replicaId)) {
      ports.log.debug({ range: whole.id, right: id }, 'applied a split whose new range had come first')
      return spaces.discard(tableOf(right))
    }
    this.install(right, whole.replicaId, FIRST_HARD_STATE, FIRST_POSITION, whole).load.add(load)
    ports.log.debug({ range: whole.id, right: id }, 'split applied')
  }

  /** A replica that has lost entries must not vote, since a majority may have counted on them. */
  private step(replica: Replica, message: RaftMessage, sender: string): void {
    if (!replica.raft.provesEntriesLost(message)) return replica.step(message, sender)
    this.fence(replica, FENCED_HERE, LOST_ENTRIES)
  }

  private fencedBy(id: string): number | undefined {
    return (this.get(id)?.storage.record ?? this.tombstone(id))?.fencedBy
  }

  private applyRecoveries(before: AdminState): void {
    const lostSplit = hasLostSplit(before, this.context.cluster.admin)
    for (const replica of this.held()) {
      this.fenceIfLost(replica)
      if (lostSplit) this.fence(replica, FENCED_HERE)
    }
  }

  /** A lagging replica may come to overlap a recovered span only as it applies its log. */
  private fenceIfLost(replica: Replica): void {
    const fencedBy = fenceOf(replica, this.context.cluster.admin)
    if (fencedBy !== undefined) this.fence(replica, fencedBy)
  }

  private hold(storage: RaftStorage, range: RangeContents, entries: readonly LogEntry[]): Replica {
    const replica: Replica = new Replica(this.context, storage, range, entries, this.driver, {
      becamePrimary: (primary) => {
        for (const listener of this.listeners.primary) listener(primary)
        this.chores.welcome(primary)
        this.changed.notifyAll()
      },
      metadataChanged: (applied, before) => this.metadataChanged(replica, applied, before),
      startSnapshot: (replicaId) => this.startSnapshot?.(replica, replicaId) ?? false,
    })
    this.byId.set(replica.id, replica)
    if (replica.fenced) replica.close()
    else this.fenceIfLost(replica)
    this.context.rpc.addressBook.learnMembers(replica.raft.log.latest)
    this.context.routes.learn(replica.describe())
    this.changed.notifyAll()
    return replica
  }

  private metadataChanged(replica: Replica, { commands, results }: Applied, before: Membership): void {
    if (replica.range.splitOff) this.installSplitOff(replica, replica.range.splitOff)
    commands.forEach((command, index) => {
      if (isDataCommand(command)) return
      for (const listener of this.listeners.command) listener(replica, command, results[index] ?? 0)
    })
    this.context.store.hurry()
    this.fenceIfLost(replica)
    const now = replica.describe()
    for (const { replicaId, peer } of replica.raft.leader ? before.members : []) {
      if (replicaId !== replica.replicaId && provesRemoved(now, replicaId))
        this.context.rpc.notify(peer, REPLICA_REMOVED, now)
    }
    this.context.routes.learn(now)
    this.changed.notifyAll()
  }

  private review(proof: Descriptor): void {
    const replica = this.get(proof.id)
    if (replica && !replica.fenced && provesRemoved(proof, replica.replicaId)) this.drop(replica, proof)
  }

  private drop(replica: Replica, proof: Descriptor): void {
    const { store, ports } = this.context
    const { replicaId, fencedBy } = replica.storage.record
    ports.log.info({ range: replica.id, ended: proof.ended }, 'dropped a replica')
    this.byId.delete(replica.id)
    replica.close()
    store.delete(KEYS.replicas + replica.id)
    store.put(KEYS.tombstones + replica.id, Tombstone.encode({ replicaId, proof, fencedBy }))
    deferSweeps(this.context, replica.state.bytes)
    this.discard(replica)
    store.hurry()
    this.changed.notifyAll()
  }

  private discard({ storage, range }: Replica): void {
    storage.discard()
    this.context.spaces.discard(tableOf(range), range.state.bytes / range.state.keys || undefined)
  }
}
