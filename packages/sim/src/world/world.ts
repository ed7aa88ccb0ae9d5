import type { Cancel, Random } from '@rangewave/protocol'
import { DISK_DEFAULTS, type DiskSettings } from './drive.js'
import { Machine } from './machine.js'
import { Network } from './network.js'
import { forkRandom, seededRandom } from './random.js'
import { Scheduler } from './scheduler.js'
import { NetworkPaths, NETWORK_DEFAULTS } from './network-paths.js'

const HOUR_MS = 3_600_000

/**
 * Machines on a virtual clock, network and disks. The seed decides everything that happens, provided that the code
 * inside waits only on the ports and on promises.
 *
 * @example
 * const world = new World(7)
 * const { disk } = world.machine('a').boot()
 * await world.run(() => disk.write(new Map([['key', Buffer.from('value')]])))
 */
export class World {
  readonly random: Random
  readonly network: Network
  readonly disks: DiskSettings = structuredClone(DISK_DEFAULTS)
  private readonly scheduler = new Scheduler()
  private readonly machines = new Map<string, Machine>()
  private addresses = 0

  constructor(readonly seed: number) {
    this.random = seededRandom(seed)
    this.network = new Network(
      new NetworkPaths(this.scheduler, forkRandom(this.random), structuredClone(NETWORK_DEFAULTS)),
    )
  }

  /** Virtual time since the world began. */
  get nowMs(): number {
    return this.scheduler.nowMs
  }

  after(delayMs: number, action: () => void): Cancel {
    return this.scheduler.after(delayMs, action)
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve))
  }

  /**
   * Runs events until `main` settles, and leaves the rest for the next run. Rejects if an event throws, a rejection
   * goes unhandled, no event is left, or this run takes more than `limitMs` of virtual time (an hour by default).
   */
  run<T>(main: () => Promise<T>, { limitMs = HOUR_MS } = {}): Promise<T> {
    return this.scheduler.run(main, limitMs)
  }

  /** The machine of that name, made on first use. */
  machine(name: string): Machine {
    const { scheduler, network, disks, machines } = this
    const machine =
      machines.get(name) ?? new Machine({ scheduler, network, disks }, forkRandom(this.random), name, this.newAddress())
    machines.set(name, machine)
    return machine
  }

  /** An address that no machine has had. */
  newAddress(): string {
    const count = ++this.addresses
    return `/ip4/10.${count >> 16}.${(count >> 8) & 255}.${count & 255}/tcp/7400`
  }
}
