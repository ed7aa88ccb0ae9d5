import {
  type Ballot,
  Bell,
  type Command,
  Descriptor,
  DISMISS,
  dismisses,
  type LogEntry,
  freshState,
  HOME_SEAT,
  invariant,
  isRoutine,
  type LogPosition,
  type Membership,
  NO_SEAT,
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
import type { Core } from '../core/core.js'
import { contentsPrefix, KEYS } from '../store/layout.js'
import type { Applied } from './applier.js'
import { Copy } from './copy.js'
import { CopyRecord, Journal } from './journal.js'
import type { Primary } from './primary.js'

/** Left by a dropped copy. It keeps the seat from ever being held again, and tells others where the range went. */
const Tombstone = schema.message('Tombstone', { seat: [1, schema.uint32], proof: [2, Descriptor] })

export interface CopyListeners {
  primary: (primary: Primary) => void
  /** Any command but a routine one, on every copy, in the tick in which it was applied. */
  command: (copy: Copy, command: Command, result: Result) => void
  snapshotNeeded: (copy: Copy, seat: number) => void
}

/** The copies that this peer holds. One is dropped only on proof that its seat, or its range, is gone. */
export class Copies {
  /** Rings when a copy comes, goes, is reshaped or becomes primary. */
  readonly bell: Bell
  private readonly byId = new Map<string, Copy>()
  private readonly listeners: { [K in keyof CopyListeners]: CopyListeners[K][] } = {
    primary: [],
    command: [],
    snapshotNeeded: [],
  }
  private started = false
  private retired: readonly string[] = []

  constructor(private readonly core: Core) {
    this.bell = new Bell(core.ports.clock)
    core.routes.onNews((news) => this.review(news))
  }

  on<K extends keyof CopyListeners>(event: K, listener: CopyListeners[K]): void {
    this.listeners[event].push(listener)
  }

  /** Makes something for each primary to come, and gives the function that finds it. */
  perPrimary<T>(make: (primary: Primary) => T): (primary: Primary) => T {
    const made = new WeakMap<Primary, T>()
    this.on('primary', (primary) => made.set(primary, make(primary)))
    return (primary) => {
      const found = made.get(primary)
      invariant(found, 'every primary was announced')
      return found
    }
  }

  get(id: string): Copy | undefined {
    return this.byId.get(id)
  }

  /** Without those that are superseded or retired. */
  all(): Copy[] {
    return [...this.byId.values()].filter((copy) => copy.current)
  }

  held(): IterableIterator<Copy> {
    return this.byId.values()
  }

  primaries(): Primary[] {
    return this.all().flatMap((copy) => copy.primary ?? [])
  }

  tombstone(id: string): { seat: number; proof: Descriptor } | undefined {
    return this.core.store.read(KEYS.tombstones + id, Tombstone)
  }

  isRetired(id: string): boolean {
    return this.retired.includes(id)
  }

  /** Stops these ranges' copies for good. Their data stays, for `recover` to read. */
  retire(ids: readonly string[]): void {
    this.retired = ids
    for (const id of ids) this.get(id)?.close()
  }

  async load(): Promise<void> {
    const { store } = this.core
    for (const [id, encoded] of await readAll(prefixed(store, KEYS.copies))) {
      const journal = new Journal(store, id, CopyRecord.decode(encoded))
      const range = await RangeContents.load(prefixed(store, contentsPrefix(journal.record.space)))
      this.hold(journal, range, await journal.readEntries())
    }
  }

  /** Until now the copies neither vote nor campaign. */
  start(): void {
    const { tasks, ports, tunables } = this.core
    this.started = true
    for (const copy of this.held()) copy.start()
    const tick = (): void => {
      cancel = ports.clock.after(tasks.onBeat(tunables.tickMs), tick)
      tasks.guard(() => this.byId.forEach((copy) => copy.tick()))
    }
    let cancel = ports.clock.after(tasks.onBeat(tunables.tickMs), tick)
    tasks.signal.addEventListener('abort', () => {
      cancel()
      for (const copy of this.held()) copy.close()
    })
  }

  /** Makes a range with this peer in its home seat. Only a cluster's first range starts with bounds. */
  create(bounds: Span = { lo: START, hi: START }): Copy {
    const { store, spaces, self, ports } = this.core
    const { peer, address, incarnation, zone } = self
    const state = { ...freshState(randomId(ports.random), { peer, address, incarnation, zone }), ...bounds }
    const space = spaces.allocate()
    const range = new RangeContents(prefixed(store, contentsPrefix(space)), state)
    range.save()
    return this.install(range, space, HOME_SEAT, { term: 1, votedFor: NO_SEAT }, { index: state.applied, term: 1 })
  }

  /** Makes `range`, which lies complete in `space`, this peer's copy, in place of any other. */
  install(range: RangeContents, space: string, seat: number, ballot: Ballot, base: LogPosition): Copy {
    const { store, spaces } = this.core
    const old = this.get(range.state.id)
    old?.close()
    if (old) spaces.discard(old.journal.record.space)
    const journal = new Journal(store, range.state.id, { space, seat, ballot, base })
    journal.saveRecord()
    spaces.claim(space)
    const copy = this.hold(journal, range, [])
    if (this.started) copy.start()
    return copy
  }

  receive(id: string, message: RaftMessage, sender: string): void {
    if (!this.started) return
    const { rpc, tasks } = this.core
    const copy = this.get(id)
    const senderGone = copy && dismisses(copy.state, message.from)
    const proof = copy ? senderGone && copy.describe() : this.tombstone(id)?.proof
    if (proof && dismisses(proof, message.from)) rpc.notify(sender, DISMISS, proof)
    else if (copy?.seat === message.to) tasks.guard(() => copy.step(message, sender))
    else if (message.type === 'append' || message.type === 'heartbeat') {
      const missing = { type: 'missing', from: message.to, to: message.from, term: message.term } as const
      rpc.notify(sender, RAFT, missing, { range: id, trail: [] })
    }
  }

  private hold(journal: Journal, range: RangeContents, entries: readonly LogEntry[]): Copy {
    const copy: Copy = new Copy(this.core, journal, range, entries, {
      becamePrimary: (primary) => {
        for (const listener of this.listeners.primary) listener(primary)
        this.bell.ring()
      },
      reshaped: (applied, before) => this.reshaped(copy, applied, before),
      needsSnapshot: (seat) => this.listeners.snapshotNeeded.forEach((listener) => listener(copy, seat)),
    })
    this.byId.set(copy.id, copy)
    if (this.isRetired(copy.id)) copy.close()
    this.core.rpc.directory.learnMembers(copy.raft.log.latest)
    this.core.routes.learn(copy.describe())
    this.bell.ring()
    return copy
  }

  private reshaped(copy: Copy, { commands, results }: Applied, before: Membership): void {
    commands.forEach((command, index) => {
      if (isRoutine(command)) return
      for (const listener of this.listeners.command) listener(copy, command, results[index] ?? 0)
    })
    const now = copy.describe()
    for (const { seat, peer } of copy.raft.leader ? before.members : []) {
      if (seat !== copy.seat && dismisses(now, seat)) this.core.rpc.notify(peer, DISMISS, now)
    }
    this.core.routes.learn(now)
    this.bell.ring()
  }

  private review(proof: Descriptor): void {
    const copy = this.get(proof.id)
    if (!copy || !dismisses(proof, copy.seat)) return
    const { store, spaces, ports } = this.core
    ports.log.info({ range: copy.id, ended: proof.ended }, 'dropped a copy')
    this.byId.delete(copy.id)
    copy.close()
    store.delete(KEYS.copies + copy.id)
    store.put(KEYS.tombstones + copy.id, Tombstone.encode({ seat: copy.seat, proof }))
    spaces.discard(copy.journal.record.space)
    this.bell.ring()
  }
}
