import { Admin, Client, DEFAULT_TIMEOUT_MS, encodingsFor, openSession, type Session } from '@rangewave/client'
import { type PeerComponents, type PeerConfig, PeerProcess } from '@rangewave/node'
import {
  DEFAULT_TUNABLES,
  type Endpoint,
  ignoreExpected,
  invariant,
  type Log,
  type LogFields,
  messageOf,
  type Tunables,
} from '@rangewave/protocol'
import { DISK_FAILURE } from '../world/disk.js'
import type { BootOptions, Machine } from '../world/machine.js'
import { World } from '../world/world.js'

export interface LogLine {
  level: keyof Log
  machine: Machine
  fields: LogFields
  message: string
}

export type PeerSetup = Partial<Omit<PeerConfig, 'tunables'>>

export interface ClusterSetup extends PeerSetup {
  tunables?: Partial<Tunables>
}

interface SimSession {
  session: Session
  machine: Machine
  close: () => Promise<void>
}

export function clientOf({ session, close }: Omit<SimSession, 'machine'>): Client {
  return new Client(session, encodingsFor<string, string>(), DEFAULT_TIMEOUT_MS, close)
}

/**
 * Real peers and clients in a simulated world. A peer that fails for any reason but its disk fails the run.
 *
 * @example
 * const cluster = new SimCluster(7, { replicas: 3 })
 * await cluster.world.run(async () => {
 *   await cluster.grow(5)
 *   const db = await cluster.client()
 *   await db.put('k', 'v')
 * })
 */
export class SimCluster {
  readonly world: World
  readonly tunables: Tunables
  /** Every machine that has run a peer. */
  readonly machines: Machine[] = []
  readonly logListeners: ((line: LogLine) => void)[] = []
  private readonly processes = new Map<Machine, PeerProcess>()
  private clients = 0

  constructor(
    seed: number,
    private readonly setup: ClusterSetup = {},
  ) {
    this.world = new World(seed)
    this.tunables = { ...DEFAULT_TUNABLES, ...setup.tunables }
  }

  /** The machines whose peers are running. */
  running(): Machine[] {
    return [...this.processes.keys()]
  }

  processOf(machine: Machine): PeerProcess | undefined {
    return this.processes.get(machine)
  }

  /** The components of the running peers that know their cluster. */
  components(): PeerComponents[] {
    return [...this.processes.values()].flatMap(({ components }) => components ?? [])
  }

  /** Starts peers, one after another, until `size` are running. */
  async grow(size: number, setup: PeerSetup = {}): Promise<void> {
    while (this.processes.size < size) await this.start(this.addMachine(), setup).ready
  }

  addMachine(): Machine {
    const machine = this.world.machine(`p${this.machines.length + 1}`)
    this.machines.push(machine)
    return machine
  }

  /** By default the peer is given a few running peers as its seeds. */
  start(machine: Machine, setup: PeerSetup = {}, boot: BootOptions = {}): PeerProcess {
    const seeds = this.seeds()
    const ports = machine.boot({ ...boot, log: this.logOf(machine) })
    const peer = new PeerProcess(ports, { seeds, ...this.setup, ...setup, tunables: this.tunables })
    this.processes.set(machine, peer)
    peer.ready.catch(() => {})
    void peer.ended.then(() => this.processes.get(machine) === peer && this.crash(machine))
    return peer
  }

  crash(machine: Machine, options?: { powerCut?: boolean }): void {
    this.processes.delete(machine)
    machine.crash(options)
  }

  async client(boot: BootOptions = {}, seeds = this.seeds()): Promise<Client> {
    return clientOf(await this.session(boot, seeds))
  }

  async admin(machine = this.running()[0]): Promise<Admin> {
    invariant(machine, 'a peer is running')
    const seed = { address: machine.address }
    const { session, close } = await this.session({}, [seed])
    return new Admin(session, seed, close)
  }

  /** A client's session, on a machine of its own. */
  async session(boot: BootOptions = {}, seeds = this.seeds()): Promise<SimSession> {
    const machine = this.world.machine(`c${++this.clients}`)
    const ports = machine.boot({ ...boot, address: '', log: this.logOf(machine) })
    const session = await openSession(ports, this.tunables, seeds, DEFAULT_TIMEOUT_MS)
    const close = (): Promise<void> => {
      session.rpc.close()
      return ports.transport.close().catch(ignoreExpected)
    }
    return { session, machine, close }
  }

  private seeds(): Endpoint[] {
    const seeds: Endpoint[] = []
    for (const { address } of this.processes.keys()) if (seeds.push({ address }) === 3) break
    return seeds
  }

  private logOf(machine: Machine): Log {
    const write = (level: keyof Log) => (fields: LogFields, message: string) => {
      for (const listener of this.logListeners) listener({ level, machine, fields, message })
      const { err } = fields
      if (level !== 'error' || messageOf(err).startsWith('a disk write failed') || messageOf(err) === DISK_FAILURE)
        return
      this.world.after(0, () => {
        throw new Error(`${machine.name}: ${message}: ${String(err)}`, { cause: err })
      })
    }
    return { debug: write('debug'), info: write('info'), warn: write('warn'), error: write('error') }
  }
}
