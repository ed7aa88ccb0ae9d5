import type { PeerPorts } from '@rangewave/node'
import { type Grant, invariant, type Log, type Random, type Role, SILENT_LOG } from '@rangewave/protocol'
import { simClock } from './clock.js'
import { SimDisk } from './disk.js'
import { type DiskSettings, Drive } from './drive.js'
import type { Network } from './network.js'
import { forkRandom } from './random.js'
import type { ProcessState, Scheduler } from './scheduler.js'
import type { SimTransport } from './transport.js'
import type { Host } from './network-paths.js'

export interface BootOptions {
  /** By default the address of the machine's last boot. Empty for a client. */
  address?: string
  /** Where the process tells others to dial it, if not where it listens. */
  announce?: string
  /** Silent by default. */
  log?: Log
  /** What the channels that this process dials may do. By default `peer`. */
  role?: Role
  /** What its scoped token allows, if it has one. */
  grant?: Grant
  clockOffsetMs?: number
  /** At 1.1 the clock gains a tenth, and timers fire that much sooner. */
  clockRate?: number
}

/** What the machines of a world share. */
export interface WorldServices {
  scheduler: Scheduler
  network: Network
  disks: DiskSettings
}

/** A box with a lasting peer id and disk, which runs one process at a time. */
export class Machine implements Host {
  powered = true
  bytesPerMs = Infinity
  boots = 0
  private wipes = 0
  /** The peer id in a data folder that was copied from another machine. */
  private copiedPeer: string | undefined
  drive = new Drive()
  private process: { processState: ProcessState; disk: SimDisk; transports: SimTransport[] } | undefined

  constructor(
    private readonly services: WorldServices,
    private readonly random: Random,
    readonly name: string,
    /** Where the last process listened, or the first will. */
    public address: string,
  ) {}

  get peer(): string {
    return this.copiedPeer ?? `${this.name}.${this.wipes}`
  }

  /** What was set aside for the operator, by name. */
  get files(): ReadonlyMap<string, Uint8Array> {
    return this.drive.setAside
  }

  get running(): boolean {
    return this.process !== undefined
  }

  boot(options: BootOptions = {}): PeerPorts {
    invariant(!this.process, `${this.name} crashes before it boots again`)
    const { address = this.address, log = SILENT_LOG, role = 'peer', clockOffsetMs = 0, clockRate = 1 } = options
    const { scheduler, network, disks } = this.services
    const processState: ProcessState = { alive: true, stalledUntilMs: 0 }
    const access = { role, grant: options.grant }
    const transport = network.attach(this, processState, address, access, options.announce)
    const disk = new SimDisk(scheduler, processState, forkRandom(this.random), disks, this.drive)
    const transports = [transport]
    const openProbe = (): Promise<SimTransport> => {
      const probe = network.attach(this, processState, '', access)
      transports.push(probe)
      return Promise.resolve(probe)
    }
    this.process = { processState, disk, transports }
    this.boots++
    this.address = address
    this.powered = true
    const clock = simClock(scheduler, processState, clockOffsetMs, clockRate)
    return { clock, random: forkRandom(this.random), transport, disk, log, openProbe }
  }

  /**
   * Ends the process, if there is one: also the way to exit after a clean stop. None of its events fires again.
   * After a `powerCut` the other ends see no close, until they hang up or send to the rebooted machine.
   */
  crash({ powerCut = false } = {}): void {
    if (!this.process) return
    const { processState, disk, transports } = this.process
    this.process = undefined
    this.powered = !powerCut
    processState.alive = false
    disk.crash()
    for (const transport of transports) transport.crash()
  }

  /** As SIGSTOP, and SIGCONT after `durationMs`: the process's events wait, and then run in order. */
  stall(durationMs: number): void {
    if (!this.process) return
    const { processState } = this.process
    processState.stalledUntilMs = Math.max(processState.stalledUntilMs, this.services.scheduler.nowMs + durationMs)
  }

  /** Crashes, and leaves an empty disk and a new peer id. */
  wipe(): void {
    this.crash()
    this.drive = new Drive()
    this.wipes++
    this.copiedPeer = undefined
  }

  /** Crashes, and takes a copy of another machine's data folder, with its peer id. */
  copyFolderFrom(original: Machine): void {
    this.crash()
    this.drive = original.drive.clone()
    this.copiedPeer = original.peer
  }

  /** Makes every write take about this much longer. Zero ends that. */
  slowDisk(syncMs: number): void {
    this.drive.slowSyncMs = syncMs
  }

  /** The next write rejects with a plain `Error`, and changes nothing. */
  failNextWrite(): void {
    this.drive.failsNextWrite = true
  }
}
