import { type PeerComponents, bootstrapRange } from '@rangewave/node'
import {
  compareKeys,
  describe,
  END,
  freshState,
  idealLinks,
  isEmpty,
  type Key,
  pick,
  type PolicyName,
  randomId,
  schema,
  START,
  type Tunables,
} from '@rangewave/protocol'
import { SimCluster } from '../cluster/sim-cluster.js'

export interface EvenSetup {
  seed: number
  policy: PolicyName
  threshold?: number | undefined
  tunables: Partial<Tunables>
  /** In order. */
  keys: readonly Key[]
  peers: number
}

export type Owner = ReturnType<PeerComponents['replicas']['primaries']>[number]

/** Real peers with one replica of each range, which start with the keys evenly split and their links in place. */
export class EvenCluster extends SimCluster {
  /** Keys count whatever they moved for, and so also when a stranded helper joins by itself. */
  readonly moves = { nix: 0, mig: 0, keys: 0, lastMs: 0 }

  constructor(private readonly even: EvenSetup) {
    super(even.seed, { threshold: even.threshold, tunables: even.tunables })
    Object.assign(this.world.disks, { slowSyncChance: 0, shortPageChance: 0 })
  }

  /** Balancing starts out paused. */
  async bootstrap(): Promise<void> {
    const { world } = this
    const { keys, peers, policy } = this.even
    const settings = { cluster: 'experiment', replicas: 1, policy, repairAfterMs: Infinity }
    const indexAt = (place: number): number => Math.round((place * keys.length) / peers)
    const boundaryAt = (place: number): Key => (place === 0 ? START : (keys[indexAt(place)] ?? END))
    const places = Array.from({ length: peers }, (_, place) => {
      const machine = this.addMachine()
      const maker = { peer: machine.peer, address: machine.address, incarnation: 0, zone: '' }
      const state = { ...freshState(randomId(world.random), maker), lo: boundaryAt(place), hi: boundaryAt(place + 1) }
      return { machine, state, place }
    })
    const ranges = places.map(({ machine, state }) => describe(state, machine.peer))
    for (const { machine, state, place } of places) {
      const entries = keys
        .slice(indexAt(place), indexAt(place + 1))
        .map((key): [Key, Uint8Array] => [key, schema.NO_BYTES])
      await bootstrapRange(
        machine.boot(),
        this.tunables,
        settings,
        { ...state, left: ranges[place - 1], right: ranges[place + 1] },
        entries,
      )
      machine.crash()
    }
    const started = places.map(async ({ machine, state, place }) => {
      const seeds = [{ address: pick(world.random, this.machines)?.address ?? '' }]
      const process = this.start(machine, { seeds })
      while (!process.components) await world.sleep(100)
      const { components } = process
      components.context.cluster.merge({ paused: true, pauseSerial: 1 })
      this.countMoves(components)
      while (!components.overlay.linkRepairOf(state.id)) await world.sleep(100)
      for (const { level, side, to } of idealLinks(ranges, place)) {
        components.context.routes.learn(to)
        components.overlay.linkRepairOf(state.id)?.links.set(level, side, to)
      }
    })
    await Promise.all(started)
  }

  /** At every peer in the same instant. */
  resumeBalancing(): void {
    for (const { context } of this.components()) context.cluster.merge({ paused: false, pauseSerial: 2 })
    this.moves.lastMs = this.world.nowMs
  }

  /** In key order. A peer that is migrating has none. */
  owners(): Owner[] {
    return this.ownersByPeer()
      .flat()
      .sort((a, b) => compareKeys(a.state.lo, b.state.lo))
  }

  /** For each peer that has any. */
  ownersByPeer(): Owner[][] {
    const led = this.components().map(({ replicas }) => replicas.primaries().filter(({ state }) => !isEmpty(state)))
    return led.filter((owners) => owners.length > 0)
  }

  /** A pass of the lead counts as a NIX, and a copy as a MIG, as in `status`. */
  private countMoves({ recentMoves }: PeerComponents): void {
    recentMoves.onMove = (reason, { keys }, isFirst) => {
      this.moves.keys += keys
      this.moves.lastMs = this.world.nowMs
      if (isFirst && (reason === 'nix' || reason === 'lead')) this.moves.nix++
      if (isFirst && (reason === 'mig' || reason === 'copy')) this.moves.mig++
    }
  }
}
