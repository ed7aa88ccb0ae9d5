import type { Access } from '@rangewave/client'
import {
  type Channel,
  type ChannelListener,
  FRAME_BYTES_MAX,
  type Grant,
  invariant,
  type Protocol,
  type Role,
} from '@rangewave/protocol'
import { type Packet, Pipe, type Receiver } from './pipe.js'
import { drawMs } from './random.js'
import type { ProcessState } from './scheduler.js'
import type { Host, NetworkPaths } from './network-paths.js'

const LINGER_CHANCE = 0.25

/** The process at one end of a channel. */
export interface ChannelOwner {
  readonly host: Host
  readonly processState: ProcessState
  readonly peer: string
  readonly access: Access
  /** Its open channels. */
  readonly channels: Set<SimChannel>
}

/** One end of a channel. */
export class SimChannel implements Channel, Receiver {
  readonly peer: string
  readonly role: Role
  readonly grant: Grant | undefined
  private readonly other: SimChannel
  private readonly outgoing: Pipe
  private listener: ChannelListener | undefined
  private readonly unheard: Uint8Array[] = []
  private closeReason: string | undefined
  private toldClosed = false

  /** Makes the dialler's end, which makes the `accepted` end by passing itself as `dialled`. */
  constructor(
    private readonly paths: NetworkPaths,
    private readonly local: ChannelOwner,
    remote: ChannelOwner,
    readonly protocol: Protocol,
    dialled?: SimChannel,
  ) {
    this.peer = remote.peer
    this.role = dialled ? remote.access.role : 'peer'
    this.grant = dialled && remote.access.grant
    this.other = dialled ?? new SimChannel(paths, remote, local, protocol, this)
    this.outgoing = new Pipe(paths, local.host, this.other)
    local.channels.add(this)
  }

  get accepted(): Channel {
    return this.other
  }

  get host(): Host {
    return this.local.host
  }

  get processState(): ProcessState | undefined {
    return this.local.processState.alive ? this.local.processState : undefined
  }

  get backlogBytes(): number {
    return this.closeReason === undefined ? this.outgoing.bytes : 0
  }

  listen(listener: ChannelListener): void {
    invariant(!this.listener, 'a channel has one listener')
    this.listener = listener
    if (this.unheard.length > 0 || this.closeReason !== undefined) this.tellSoon()
  }

  send(frame: Uint8Array): void {
    if (this.closeReason !== undefined || this.outgoing.sealed || !this.processState) return
    if (frame.length > FRAME_BYTES_MAX) return this.close('a frame is over the limit')
    this.outgoing.send(frame, this.paths.settings.onFrame?.(this.host, this.other.host, this.protocol, frame) ?? 0)
  }

  close(reason: string): void {
    if (!this.processState) return
    this.unheard.length = 0
    if (this.closeReason !== undefined) return
    if (this.outgoing.cut) this.outgoing.truncate(0)
    this.outgoing.seal('closed by the other end')
    this.end(reason)
    this.tellSoon()
  }

  receive({ frames, closeReason }: Packet): void {
    if (!this.processState) {
      if (this.host.powered) this.outgoing.seal('connection reset')
    } else if (this.closeReason === undefined) {
      for (const frame of frames) this.unheard.push(frame)
      if (closeReason !== undefined) this.end(closeReason)
      this.tell()
    }
  }

  /** Each direction loses a suffix, and each end hears of it in its own time. */
  break(): void {
    const { random, settings } = this.paths
    for (const pipe of [this.outgoing, this.other.outgoing]) {
      pipe.truncate(random(), random() < LINGER_CHANCE ? drawMs(random, settings.linger) : 0)
      pipe.seal('connection broken')
    }
  }

  /** Called once this end's process is dead. */
  crash(): void {
    this.outgoing.truncate(this.paths.random())
    if (this.host.powered) this.outgoing.seal('connection reset')
    this.other.outgoing.schedule()
    this.end('crashed')
  }

  private end(reason: string): void {
    this.closeReason = reason
    this.local.channels.delete(this)
  }

  private tellSoon(): void {
    this.paths.scheduler.after(0, () => this.tell(), this.local.processState)
  }

  /** The listener may close the channel, or crash the process, between any two frames. */
  private tell(): void {
    const { listener, unheard } = this
    if (!listener) return
    for (const frame of unheard) if (this.processState) listener.frame(frame)
    unheard.length = 0
    if (this.closeReason === undefined || this.toldClosed || !this.processState) return
    this.toldClosed = true
    listener.closed(this.closeReason)
  }
}
