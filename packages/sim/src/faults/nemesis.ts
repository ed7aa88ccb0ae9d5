import { IDENTITY_FILE, isMendable } from '@rangewave/node'
import { ignoreExpected, pick, type Random, shuffled, votersOf } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'
import type { Machine } from '../world/machine.js'
import { DAMAGE_KINDS, damageDrive, damageRow } from './damage.js'
import { forceMove } from './moves.js'
import { between, randomClockRate, randomConfigChange } from './setup.js'
import type { Workload } from '../workloads/workload.js'

const PEERS_MAX = 8
const SLOW_SYNC_MAX_MS = 1500

/** Injects faults at random until it is told to heal. Each run uses its own subset of the faults. */
export class Nemesis {
  private readonly faults: [name: string, inject: () => void][]
  /** Peers that will be started again. */
  private readonly down = new Set<Machine>()
  /** A leave beside a wipe could cost a range its majority for good, which only `recover` mends. */
  private loss: 'none' | 'leaves' | 'wipe' = 'none'
  private readonly leavers = new Set<Machine>()
  /** Peers that have started on a new address. */
  private readonly movers = new Set<Machine>()
  /** The peer whose folder was wiped, and the seeds that it has since been given. */
  private wiped: { machine: Machine; seeds: string[] } | undefined
  private lulled = false
  active = true
  /** Leaves that were asked for and have not been answered. */
  leavesUnderWay = 0
  onLeave: ((machine: Machine) => void) | undefined

  constructor(
    private readonly cluster: SimCluster,
    private readonly random: Random,
    private readonly clients: readonly Machine[],
    private readonly workload: Pick<Workload, 'keys' | 'drift'>,
    private readonly note: (path: string) => void,
  ) {
    const { network } = cluster.world
    const all: Record<string, () => void> = {
      crash: () => this.onAny((machine) => this.crash(machine)),
      'crash of all': () => cluster.running().forEach((machine) => this.crash(machine)),
      stall: () => this.onAny((machine) => machine.stall(between(random, 50, 4000))),
      partition: () => this.split((some, others) => network.partition(some, others)),
      'one-way partition': () => this.split((some, others) => network.cut(some, others)),
      delay: () => this.split(([from], to) => to.forEach((each) => from && network.delay(from, each, random() * 600))),
      'broken streams': () => Array.from({ length: 1 + random() * 12 }, () => network.breakChannel()),
      'replies lost during moves': () => this.loseRepliesDuringMoves(),
      'disk failure': () => this.onAny((machine) => machine.failNextWrite()),
      'clean stop': () => this.onAny((machine) => void cluster.processOf(machine)?.stop()),
      join: () => cluster.machines.length < PEERS_MAX && this.start(cluster.addMachine()),
      leave: () => this.onAny((machine) => void this.leave(machine).catch(ignoreExpected)),
      wipe: () => this.onAny((machine) => this.wipe(machine)),
      damage: () => this.onAny((machine) => this.damage(machine)),
      'slow disk': () => this.onAny((machine) => this.slowDisk(machine)),
      'narrow link': () => this.onAny((machine) => this.narrowLink(machine)),
      'crash loop': () => this.onAny((machine) => void this.crashLoop(machine)),
      'leave beside a crash': () => this.onAny((machine) => this.leaveBesideCrash(machine)),
    }
    this.faults = Object.entries(all).filter(() => random() < 0.6)
  }

  async inject(): Promise<void> {
    const { world } = this.cluster
    const pauseMs = between(this.random, 300, 1500)
    while (this.active) {
      const [name, inject] = pick(this.random, this.lulled ? [] : this.faults) ?? []
      if (name) this.note(`fault: ${name}`)
      inject?.()
      await world.sleep(this.random() * 2 * pauseMs)
      for (const machine of this.cluster.machines) if (this.isMissing(machine)) this.restartLater(machine)
    }
  }

  async move(): Promise<void> {
    const pauseMs = between(this.random, 100, 1000)
    while (this.active) {
      const peer = pick(this.random, this.cluster.components())
      if (peer) peer.context.tasks.spawn(() => forceMove(peer, this.random, this.workload.keys))
      await this.cluster.world.sleep(this.random() * 2 * pauseMs)
    }
  }

  /** In half of the runs. Like moves, changes of the settings go on beside the other faults, and through a lull. */
  async reconfigure(): Promise<void> {
    if (this.random() < 0.5) return
    const pauseMs = between(this.random, 1000, 4000)
    while (this.active) {
      this.changeSettings()
      await this.cluster.world.sleep(this.random() * 2 * pauseMs)
    }
  }

  /** Takes a primary out at once, in one of the ways that lead to a failover. */
  depose(machine: Machine): void {
    const { world, machines } = this.cluster
    const way = this.random()
    if (way < 0.6) return this.crash(machine, between(this.random, 1500, 5000))
    if (way < 0.8) return machine.stall(between(this.random, 1500, 4000))
    world.network.partition([machine], machines)
    this.later(between(this.random, 1500, 4000), () => world.network.heal())
  }

  /**
   * Ends partitions and new faults. Peers that are down stay down, and slow disks and links stay slow. Often it first
   * slows every disk or link, and crashes one more peer. Gives how long one step of an election may then take.
   */
  freeze(): number {
    const { cluster, random } = this
    const { machines, tunables, world } = cluster
    this.active = false

    world.network.heal()
    const syncMs = random() < 0.35 ? between(random, 200, 1500) : 0
    const delayMs = random() < 0.25 ? (random() * tunables.electionTicks * tunables.tickMs) / 2 : 0
    if (syncMs > 0) this.note('frozen with slow disks')
    if (delayMs > 0) this.note('frozen with slow links')
    for (const machine of machines) {
      if (syncMs > 0) machine.slowDisk(syncMs)
      if (delayMs === 0) continue
      machine.bytesPerMs = between(random, 10, 100)
      for (const other of machines) world.network.delay(machine, other, delayMs)
    }
    if (random() < 0.7) this.onAny((machine) => this.crash(machine))
    // Peers that have all moved can find each other only through a seed.
    const [seed] = machines
    if (seed && !seed.running && this.haveLostTouch()) this.start(seed)
    return Math.max(syncMs, SLOW_SYNC_MAX_MS / 2) + delayMs
  }

  /** Mends what is broken, and draws no fault until `wait` has ended. Moves and their failovers go on. */
  async lull(wait: () => Promise<void>): Promise<void> {
    this.lulled = true
    this.mend()
    await wait()
    this.lulled = false
  }

  heal(): void {
    this.active = false
    if (this.wiped && this.isStranded(this.wiped)) this.cluster.crash(this.wiped.machine)
    this.mend()
  }

  /** Ends the faults of the network and the disks, and starts every peer that has stopped without leaving. */
  private mend(): void {
    for (const machine of this.cluster.machines) {
      machine.slowDisk(0)
      machine.bytesPerMs = Infinity
    }
    this.cluster.world.network.heal()
    for (const machine of this.cluster.machines) if (this.isMissing(machine)) this.start(machine)
  }

  /** Whether two running peers are both at addresses that the other does not know. */
  private haveLostTouch(): boolean {
    const running = this.cluster.running()
    const knows = (one: Machine, { peer, address }: Machine): boolean =>
      this.cluster.processOf(one)?.components?.context.rpc.addressBook.get(peer)?.address === address
    const moved = running.filter((machine) => this.movers.has(machine))
    return moved.some((one) => moved.some((other) => one !== other && !knows(one, other) && !knows(other, one)))
  }

  /** A wiped peer knows only its seeds. If all of those have moved or left, an operator must give it new ones. */
  private isStranded({ machine, seeds }: { machine: Machine; seeds: string[] }): boolean {
    const { cluster } = this
    const isSeed = (other: Machine): boolean => seeds.includes(other.address) && !this.leavers.has(other)
    return machine.running && !cluster.processOf(machine)?.components && !cluster.machines.some(isSeed)
  }

  private isMissing(machine: Machine): boolean {
    return !machine.running && !this.leavers.has(machine)
  }

  private onAny(inject: (machine: Machine) => void): void {
    const machine = pick(this.random, this.cluster.running())
    if (machine) inject(machine)
  }

  private crash(machine: Machine, downMs?: number): void {
    this.cluster.crash(machine, { powerCut: this.random() < 0.3 })
    this.restartLater(machine, downMs)
  }

  private restartLater(machine: Machine, downMs = this.random() ** 2 * 7000): void {
    if (this.down.has(machine)) return
    this.down.add(machine)
    this.cluster.world.after(downMs, () => {
      this.down.delete(machine)
      if (this.active && this.isMissing(machine)) this.start(machine)
    })
  }

  /** The first machine keeps its address and is everyone's seed, as one peer must be. */
  private start(machine: Machine): void {
    const { cluster, random } = this
    const moves = machine !== cluster.machines[0] && random() < 0.3
    if (moves) this.movers.add(machine)
    const address = moves ? cluster.world.newAddress() : machine.address
    const seeds = cluster.machines.filter((other) => other !== machine).map((other) => ({ address: other.address }))
    const clock = {
      clockOffsetMs: (random() - 0.5) * 10 ** (random() * 7),
      clockRate: randomClockRate(random, this.workload.drift),
    }
    const given = seeds.slice(0, 3)
    if (this.wiped?.machine === machine) this.wiped.seeds = given.map((seed) => seed.address)
    cluster.start(machine, { seeds: given }, { address, ...clock })
  }

  private split(harm: (some: Machine[], others: Machine[]) => void): void {
    const { random, cluster } = this
    const peers = shuffled(random, cluster.machines)
    const some = peers.splice(0, 1 + Math.floor(random() * (peers.length / 2)))
    // A client may be on either side, or see both.
    for (const client of this.clients) pick(random, [some, peers, []])?.push(client)
    if (random() < 0.5) harm(some, peers)
    else harm(peers, some)
    this.later(between(random, 200, 5000), () => cluster.world.network.heal())
  }

  /** For what ends one fault. After the fault phase, `freeze` and `heal` decide. */
  private later(delayMs: number, action: () => void): void {
    this.cluster.world.after(delayMs, () => this.active && action())
  }

  /** The client's writes are applied, and it retries them once their keys have another owner. */
  private loseRepliesDuringMoves(): void {
    const { cluster, random } = this
    const client = pick(random, this.clients)
    if (!client) return
    cluster.world.network.cut(cluster.machines, [client])
    this.later(between(random, 50, 200), () => {
      for (const peer of cluster.components())
        peer.context.tasks.spawn(() => forceMove(peer, random, this.workload.keys))
    })
    this.later(between(random, 400, 900), () => {
      cluster.world.network.breakChannelsOf(client)
      cluster.world.network.heal()
    })
  }

  private slowDisk(machine: Machine): void {
    machine.slowDisk(this.random() ** 2 * SLOW_SYNC_MAX_MS)
    this.later(between(this.random, 500, 5000), () => machine.slowDisk(0))
  }

  private narrowLink(machine: Machine): void {
    machine.bytesPerMs = between(this.random, 3, 50)
    this.later(between(this.random, 500, 5000), () => (machine.bytesPerMs = Infinity))
  }

  private async crashLoop(machine: Machine): Promise<void> {
    for (let crashes = between(this.random, 2, 5); crashes > 0 && this.active; crashes--) {
      if (machine.running) this.crash(machine, between(this.random, 50, 800))
      await this.cluster.world.sleep(between(this.random, 1000, 2500))
    }
  }

  private leaveBesideCrash(machine: Machine): void {
    this.crash(machine, between(this.random, 2000, 7000))
    this.later(this.random() * 600, () => this.onAny((leaver) => void this.leave(leaver).catch(ignoreExpected)))
  }

  private async leave(machine: Machine): Promise<void> {
    if (this.loss === 'wipe' || machine === this.cluster.machines[0]) return
    this.loss = 'leaves'
    void this.cluster.processOf(machine)?.ended.then(({ reason }) => reason === 'left' && this.leavers.add(machine))
    this.onLeave?.(machine)
    this.leavesUnderWay++
    try {
      const admin = await this.cluster.admin(machine)
      await admin.leave().finally(admin.close)
      this.note('a peer left')
    } finally {
      this.leavesUnderWay--
    }
  }

  /** Often two at once, at any peers. Fewer than three replicas give up votes, as a leave does. */
  private changeSettings(): void {
    const change = async (machine: Machine): Promise<void> => {
      const changes = randomConfigChange(this.random)
      if ((changes.replicas ?? 3) < 3) {
        if (this.loss === 'wipe') return
        this.loss = 'leaves'
      }
      const admin = await this.cluster.admin(machine)
      await admin.setConfig(changes).finally(admin.close)
      this.note(`changed ${Object.keys(changes).join()}`)
    }
    for (let count = this.random() < 0.5 ? 1 : 2; count > 0; count--) {
      this.onAny((machine) => void change(machine).catch(ignoreExpected))
    }
  }

  private wipe(machine: Machine): void {
    if (!this.claimLoss(machine)) return
    this.crash(machine)
    machine.wipe()
    this.wiped = { machine, seeds: [] }
    this.note('a folder was wiped')
  }

  /**
   * Harms the disk of a peer that has crashed, or a row of one that runs and then reads it. A first peer that has yet to
   * store that it has partners is spared, since it would rightly wait for an operator.
   */
  private damage(machine: Machine): void {
    const { cluster, random } = this
    const components = cluster.processOf(machine)?.components
    if (!components || !isMendable(machine.drive.files.get(IDENTITY_FILE)?.read()) || !this.claimLoss(machine)) return
    const kind = pick(random, [...DAMAGE_KINDS, undefined, undefined])
    this.note(`damage: ${kind ?? 'a row, while the peer runs'}`)
    if (kind !== undefined) {
      this.crash(machine)
      return damageDrive(machine.drive, kind, random)
    }
    const key = pick(random, machine.drive.rows.keysArray()) ?? ''
    damageRow(machine.drive, key, random)
    const { store, tasks } = components.context
    tasks.spawn(() => Promise.resolve().then(() => store.get(key)))
  }

  /** Only where every range that has the peer keeps a majority without it. */
  private claimLoss(machine: Machine): boolean {
    const { cluster } = this
    const replicas = cluster.components().flatMap((components) => [...components.replicas.held()])
    const memberships = replicas.flatMap(({ state, raft }) => [state.membership, raft.log.latest.membership])
    const safe = memberships.every(
      (membership) =>
        !membership.members.some(({ peer }) => peer === machine.peer) ||
        votersOf(membership).filter(({ peer }) => peer !== machine.peer).length >= 2,
    )
    if (this.loss !== 'none' || !safe || cluster.components().length < cluster.machines.length) return false
    this.loss = 'wipe'
    return true
  }
}
