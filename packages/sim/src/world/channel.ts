import {
  type Channel,
  type ChannelListener,
  FRAME_BYTES_MAX,
  invariant,
  type Protocol,
  type Role,
} from '@rangewave/protocol'
import { type Packet, Pipe, type Receiver } from './pipe.js'
import { drawMs } from './random.js'
import type { Life } from './scheduler.js'
import type { Host, Wires } from './wires.js'

const LINGER_CHANCE = 0.25

/** The process at one end of a channel. */
export interface Party {
  readonly host: Host
  readonly life: Life
  readonly peer: string
  readonly role: Role
  /** Its open channels. */
  readonly channels: Set<SimChannel>
}

/** One end of a channel. */
export class SimChannel implements Channel, Receiver {
  readonly peer: string
  private readonly other: SimChannel
  private readonly outgoing: Pipe
  private listener: ChannelListener | undefined
  private readonly unheard: Uint8Array[] = []
  private closeReason: string | undefined
  private toldClosed = false

  /** Makes the dialler's end, which makes the `accepted` end by passing itself as `dialled`. */
  constructor(
    private readonly wires: Wires,
    private readonly local: Party,
    remote: Party,
    readonly protocol: Protocol,
    readonly role: Role = 'peer',
    dialled?: SimChannel,
  ) {
    this.peer = remote.peer
    this.other = dialled ?? new SimChannel(wires, remote, local, protocol, local.role, this)
    this.outgoing = new Pipe(wires, local.host, this.other)
    local.channels.add(this)
  }

  get accepted(): Channel {
    return this.other
  }

  get host(): Host {
    return this.local.host
  }

  get life(): Life | undefined {
    return this.local.life.alive ? this.local.life : undefined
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
    if (this.closeReason !== undefined || this.outgoing.sealed || !this.life) return
    if (frame.length > FRAME_BYTES_MAX) return this.close('a frame is over the limit')
    this.outgoing.send(frame, this.wires.settings.onFrame?.(this.host, this.other.host, this.protocol, frame) ?? 0)
  }

  close(reason: string): void {
    if (!this.life) return
    this.unheard.length = 0
    if (this.closeReason !== undefined) return
    if (this.outgoing.cut) this.outgoing.truncate(0)
    this.outgoing.seal('closed by the other end')
    this.end(reason)
    this.tellSoon()
  }

  receive({ frames, closeReason }: Packet): void {
    if (!this.life) {
      if (this.host.powered) this.outgoing.seal('connection reset')
    } else if (this.closeReason === undefined) {
      for (const frame of frames) this.unheard.push(frame)
      if (closeReason !== undefined) this.end(closeReason)
      this.tell()
    }
  }

  /** Each direction loses a suffix, and each end hears of it in its own time. */
  break(): void {
    const { random, settings } = this.wires
    for (const pipe of [this.outgoing, this.other.outgoing]) {
      pipe.truncate(random(), random() < LINGER_CHANCE ? drawMs(random, settings.linger) : 0)
      pipe.seal('connection broken')
    }
  }

  /** Called once this end's process is dead. */
  crash(): void {
    this.outgoing.truncate(this.wires.random())
    if (this.host.powered) this.outgoing.seal('connection reset')
    this.other.outgoing.schedule()
    this.end('crashed')
  }

  private end(reason: string): void {
    this.closeReason = reason
    this.local.channels.delete(this)
  }

  private tellSoon(): void {
    this.wires.scheduler.after(0, () => this.tell(), this.local.life)
  }

  /** The listener may close the channel, or crash the process, between any two frames. */
  private tell(): void {
    const { listener, unheard } = this
    if (!listener) return
    for (const frame of unheard) if (this.life) listener.frame(frame)
    unheard.length = 0
    if (this.closeReason === undefined || this.toldClosed || !this.life) return
    this.toldClosed = true
    listener.closed(this.closeReason)
  }
}
