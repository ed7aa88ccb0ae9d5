import {
  type HardState,
  Condvar,
  type Command,
  Descriptor,
  REPLICA_REMOVED,
  provesRemoved,
  type LogEntry,
  freshState,
  HOME_REPLICA_ID,
  invariant,
  isDataCommand,
  type LogPosition,
  type Membership,
  NO_REPLICA_ID,
  prefixed,
  RAFT,
  type RaftMessage,
  randomId,
  RangeContents,
  readAll,
  type Result,
  schema,
  type Span,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../peer/context.js'
import { contentsPrefix, KEYS } from '../store/layout.js'
import type { Applied } from './applier.js'
import { Replica } from './replica.js'
import { ReplicaRecord, RaftStorage } from './raft-storage.js'
import type { Primary } from './primary.js'

/**
 * Left by a dropped replica. It keeps that replica id from being used here again, and tells others where the range
 * went.
 */
const Tombstone = schema.message('Tombstone', { replicaId: [1, schema.uint32], proof: [2, Descriptor] })

export interface ReplicaListeners {
  primary: (primary: Primary) => void
  /** Called for each command but data commands, on every replica, in the tick in which it was applied. */
  command: (replica: Replica, command: Command, result: Result) => void
  snapshotNeeded: (replica: Replica, replicaId: number) => void
}

/** The replicas that this peer holds. One is dropped only on proof that it was removed, or that its range has ended. */
export class LocalReplicas {
  /** Notified when a replica is added, is dropped, changes its metadata or becomes primary. */
  readonly changed: Condvar
  private readonly byId = new Map<string, Replica>()
  private readonly listeners: { [K in keyof ReplicaListeners]: ReplicaListeners[K][] } = {
    primary: [],
    command: [],
    snapshotNeeded: [],
  }
  private started = false

  constructor(private readonly context: PeerContext) {
    this.changed = new Condvar(context.ports.clock)
    context.routes.onUpdate((update) => this.review(update))
    context.cluster.onChange(() => this.retire())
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

  /** Without those that are superseded or retired. */
  all(): Replica[] {
    return [...this.byId.values()].filter((replica) => replica.current)
  }

  held(): IterableIterator<Replica> {
    return this.byId.values()
  }

  primaries(): Primary[] {
    return this.all().flatMap((replica) => replica.primary ?? [])
  }

  tombstone(id: string): { replicaId: number; proof: Descriptor } | undefined {
    return this.context.store.read(KEYS.tombstones + id, Tombstone)
  }

  isRetired(id: string): boolean {
    return this.context.cluster.admin.retired.includes(id)
  }

  /** Stops these ranges' replicas for good. Their data stays, for `recover` to read. */
  private retire(): void {
    for (const id of this.context.cluster.admin.retired) this.get(id)?.close()
  }

  async load(): Promise<void> {
    const { store } = this.context
    for (const [id, encoded] of await readAll(prefixed(store, KEYS.replicas))) {
      const storage = new RaftStorage(store, id, ReplicaRecord.decode(encoded))
      const range = await RangeContents.load(prefixed(store, contentsPrefix(storage.record.space)))
      this.hold(storage, range, await storage.readEntries())
    }
  }

  /** Until now the replicas neither vote nor campaign. */
  start(): void {
    const { tasks, ports, tunables } = this.context
    this.started = true
    for (const replica of this.held()) replica.start()
    const tick = (): void => {
      cancel = ports.clock.after(tasks.alignToTick(tunables.tickMs), tick)
      tasks.guard(() => this.byId.forEach((replica) => replica.tick()))
    }
    let cancel = ports.clock.after(tasks.alignToTick(tunables.tickMs), tick)
    tasks.signal.addEventListener('abort', () => {
      cancel()
      for (const replica of this.held()) replica.close()
    })
  }

  /** Creates a range with its home replica here. Only a cluster's first range starts with bounds. */
  create(bounds: Span = { lo: START, hi: START }): Replica {
    const { store, spaces, self, ports } = this.context
    const { peer, address, incarnation, zone } = self
    const state = { ...freshState(randomId(ports.random), { peer, address, incarnation, zone }), ...bounds }
    const space = spaces.allocate()
    const range = new RangeContents(prefixed(store, contentsPrefix(space)), state)
    range.save()
    return this.install(
      range,
      space,
      HOME_REPLICA_ID,
      { term: 1, votedFor: NO_REPLICA_ID },
      { index: state.applied, term: 1 },
    )
  }

  /** Makes `range`, which lies complete in `space`, this peer's replica, in place of any other. */
  install(range: RangeContents, space: string, replicaId: number, hardState: HardState, base: LogPosition): Replica {
    const { store, spaces } = this.context
    const old = this.get(range.state.id)
    old?.close()
    if (old) spaces.discard(old.storage.record.space)
    const storage = new RaftStorage(store, range.state.id, { space, replicaId, hardState, base })
    storage.saveRecord()
    spaces.claim(space)
    const replica = this.hold(storage, range, [])
    if (this.started) replica.start()
    return replica
  }

  receive(id: string, message: RaftMessage, sender: string): void {
    if (!this.started) return
    const { rpc, tasks } = this.context
    const replica = this.get(id)
    const senderGone = replica && provesRemoved(replica.state, message.from)
    const proof = replica ? senderGone && replica.describe() : this.tombstone(id)?.proof
    if (proof && provesRemoved(proof, message.from)) rpc.notify(sender, REPLICA_REMOVED, proof)
    else if (replica?.replicaId === message.to) tasks.guard(() => replica.step(message, sender))
    else if (message.type === 'append' || message.type === 'heartbeat') {
      const missing = { type: 'missing', from: message.to, to: message.from, term: message.term } as const
      rpc.notify(sender, RAFT, missing, { range: id, visited: [] })
    }
  }

  private hold(storage: RaftStorage, range: RangeContents, entries: readonly LogEntry[]): Replica {
    const replica: Replica = new Replica(this.context, storage, range, entries, {
      becamePrimary: (primary) => {
        for (const listener of this.listeners.primary) listener(primary)
        this.changed.notifyAll()
      },
      metadataChanged: (applied, before) => this.metadataChanged(replica, applied, before),
      needsSnapshot: (replicaId) => this.listeners.snapshotNeeded.forEach((listener) => listener(replica, replicaId)),
    })
    this.byId.set(replica.id, replica)
    if (this.isRetired(replica.id)) replica.close()
    this.context.rpc.addressBook.learnMembers(replica.raft.log.latest)
    this.context.routes.learn(replica.describe())
    this.changed.notifyAll()
    return replica
  }

  private metadataChanged(replica: Replica, { commands, results }: Applied, before: Membership): void {
    commands.forEach((command, index) => {
      if (isDataCommand(command)) return
      for (const listener of this.listeners.command) listener(replica, command, results[index] ?? 0)
    })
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
    if (!replica || !provesRemoved(proof, replica.replicaId)) return
    const { store, spaces, ports } = this.context
    ports.log.info({ range: replica.id, ended: proof.ended }, 'dropped a replica')
    this.byId.delete(replica.id)
    replica.close()
    store.delete(KEYS.replicas + replica.id)
    store.put(KEYS.tombstones + replica.id, Tombstone.encode({ replicaId: replica.replicaId, proof }))
    spaces.discard(replica.storage.record.space)
    this.changed.notifyAll()
  }
}
