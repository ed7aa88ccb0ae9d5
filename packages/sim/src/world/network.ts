import type { Access } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import type { ProcessState } from './scheduler.js'
import { type TransportRegistry, SimTransport } from './transport.js'
import type { Host, NetworkPaths, NetworkSettings } from './network-paths.js'

/**
 * The faults of a world's network. They hold between machines, whatever those boot as.
 *
 * @example
 * world.network.partition([a], [b, c])
 * await world.sleep(5000)
 * world.network.heal()
 */
export class Network {
  private readonly registry: TransportRegistry = { open: new Set(), byAddress: new Map(), names: new Map() }

  constructor(private readonly paths: NetworkPaths) {}

  get settings(): NetworkSettings {
    return this.paths.settings
  }

  attach(host: Host, processState: ProcessState, listen: string, access: Access, announce = listen): SimTransport {
    return new SimTransport(this.paths, this.registry, host, processState, listen, announce, access)
  }

  /** Has a name stand for several addresses, as a service's name does in docker-compose. */
  name(name: string, addresses: readonly string[]): void {
    this.registry.names.set(name, addresses)
  }

  /** Holds frames one way until `heal`, unless their channel is closed first. Dials time out both ways. */
  cut(senders: readonly Host[], receivers: readonly Host[]): void {
    for (const from of senders) {
      for (const to of receivers) if (from !== to) this.paths.impair(from, to, { cut: true })
    }
  }

  /** Cuts both ways. */
  partition(some: readonly Host[], others: readonly Host[]): void {
    this.cut(some, others)
    this.cut(others, some)
  }

  /** Slows what is sent one way from now until `heal`. */
  delay(from: Host, to: Host, delayMs: number): void {
    this.paths.impair(from, to, { delayMs })
  }

  /** Breaks a random open channel, if there is one. What survives of its frames may arrive long after. */
  breakChannel(): void {
    const channels = [...this.registry.open].flatMap((transport) => [...transport.channels])
    pick(this.paths.random, channels)?.break()
  }

  breakChannelsOf(host: Host): void {
    for (const transport of this.registry.open) {
      if (transport.peer === host.peer) for (const channel of [...transport.channels]) channel.break()
    }
  }

  /** Ends every cut and delay. */
  heal(): void {
    this.paths.heal()
  }
}
