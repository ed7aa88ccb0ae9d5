import type { Access } from '@rangewave/client'
import {
  type Channel,
  type Endpoint,
  invariant,
  type Protocol,
  RangewaveError,
  type Transport,
} from '@rangewave/protocol'
import { type ChannelOwner, SimChannel } from './channel.js'
import type { ProcessState } from './scheduler.js'
import type { Host, NetworkPaths } from './network-paths.js'

/** Every open transport, and those that can be dialled by their addresses. */
export interface TransportRegistry {
  readonly open: Set<SimTransport>
  readonly byAddress: Map<string, SimTransport>
  /** The addresses that each name stands for. */
  readonly names: Map<string, readonly string[]>
}

interface Dial {
  readonly to: Endpoint
  readonly protocol: Protocol
  succeed(channel: Channel): void
  fail(cause: string): void
}

export class SimTransport implements Transport, ChannelOwner {
  readonly peer: string
  readonly channels = new Set<SimChannel>()
  private readonly dials = new Set<Dial>()
  private readonly turns = new Map<Protocol, number>()
  private handler: ((channel: Channel) => void) | undefined

  constructor(
    private readonly paths: NetworkPaths,
    private readonly registry: TransportRegistry,
    readonly host: Host,
    readonly processState: ProcessState,
    private readonly listen: string,
    readonly address: string,
    readonly access: Access,
  ) {
    invariant(!registry.byAddress.has(listen), `no running process holds ${listen}`)
    this.peer = host.peer
    registry.open.add(this)
    if (listen !== '') registry.byAddress.set(listen, this)
  }

  dial(to: Endpoint, protocol: Protocol): Promise<Channel> {
    const { scheduler, settings } = this.paths
    return new Promise((resolve, reject) => {
      const cancelTimeout = scheduler.after(settings.dialTimeoutMs, () => dial.fail('timed out'), this.processState)
      const dial: Dial = {
        to,
        protocol,
        succeed: (channel) => {
          cancelTimeout()
          if (this.dials.delete(dial)) resolve(channel)
          else channel.close('the dial was given up')
        },
        fail: (cause) => {
          cancelTimeout()
          this.dials.delete(dial)
          reject(new RangewaveError('UNAVAILABLE', `cannot reach ${to.address}: ${cause}`))
        },
      }
      this.dials.add(dial)
      scheduler.after(0, () => this.call(dial), this.processState)
    })
  }

  accept(handler: (channel: Channel) => void): void {
    invariant(!this.handler, 'a transport has one handler')
    this.handler = handler
  }

  hangUp(peer: string): void {
    for (const channel of this.channels) if (channel.peer === peer) channel.close('hung up')
  }

  keep(): void {
    // The simulated network prunes nothing.
  }

  close(): Promise<void> {
    if (this.processState.alive) {
      this.withdraw()
      for (const channel of this.channels) channel.close('the transport is closed')
      for (const dial of this.dials) dial.fail('the transport is closed')
    }
    return new Promise((resolve) => this.paths.scheduler.after(0, resolve, this.processState))
  }

  /** Called once the process is dead. */
  crash(): void {
    this.withdraw()
    for (const channel of this.channels) channel.crash()
  }

  private get open(): boolean {
    return this.registry.open.has(this)
  }

  private withdraw(): void {
    if (this.registry.open.delete(this)) this.registry.byAddress.delete(this.listen)
  }

  private call(dial: Dial): void {
    if (!this.open) return dial.fail('the transport is closed')
    const target = this.resolve(dial)
    // Like libp2p, it does not dial its own id, in this process or another.
    if (target === this || (target?.peer === this.peer && this.listen !== '')) return dial.fail('that is this peer')
    if (target) this.travel(target, () => target.answer(this, dial))
    else this.travel(this, () => dial.fail('connection refused'))
  }

  /** A name leads to the next of its addresses at which another peer listens. */
  private resolve({ to, protocol }: Dial): SimTransport | undefined {
    const { byAddress, names } = this.registry
    const addresses = names.get(to.address)
    if (!addresses) return byAddress.get(to.address)
    const turn = this.turns.get(protocol) ?? 0
    this.turns.set(protocol, turn + 1)
    const targets = addresses.map((_, at) => byAddress.get(addresses[(turn + at) % addresses.length] ?? ''))
    return targets.find((target) => target && target !== this)
  }

  private answer(dialler: SimTransport, dial: Dial): void {
    if (!dialler.open || !dialler.dials.has(dial) || this.paths.isCut(this.host, dialler.host)) return
    if (!this.handler || !this.open) return this.travel(dialler, () => dial.fail('connection refused'))
    if ((dial.to.peer ?? this.peer) !== this.peer) return this.travel(dialler, () => dial.fail('another peer answered'))
    const channel = new SimChannel(this.paths, dialler, this, dial.protocol)
    this.travel(dialler, () => dial.succeed(channel))
    this.handler(channel.accepted)
  }

  /** One leg of a handshake. If it is lost, the dial times out. */
  private travel(to: SimTransport, arrive: () => void): void {
    const { paths, host } = this
    if (!paths.isCut(host, to.host)) paths.scheduler.after(paths.latencyMs(host, to.host), arrive, to.processState)
  }
}
