import { sum } from '@rangewave/protocol'
import type { ProcessState } from './scheduler.js'
import type { Host, NetworkPaths } from './network-paths.js'

export interface Packet {
  readonly sentAtMs: number
  readonly extraMs: number
  readonly dueMs: number
  readonly frames: Uint8Array[]
  /** Set on the last packet of a pipe. */
  readonly closeReason?: string
}

export interface Receiver {
  readonly host: Host
  /** Gone once the process is: then its machine answers for it. */
  readonly processState: ProcessState | undefined
  receive(packet: Packet): void
}

/** One direction of a channel. Only its first packet has an event, so none overtakes another. */
export class Pipe {
  bytes = 0
  sealed = false
  private packets: Packet[] = []
  /** Rises to call off the delivery that is scheduled. */
  private attempt = 0
  /** When a narrow link will have sent all that it was given. */
  private freeAtMs = 0

  constructor(
    private readonly paths: NetworkPaths,
    private readonly from: Host,
    private readonly to: Receiver,
  ) {}

  get cut(): boolean {
    return this.paths.isCut(this.from, this.to.host)
  }

  send(frame: Uint8Array, extraMs: number): void {
    this.bytes += frame.length
    if (this.from.bytesPerMs < Infinity) {
      const { nowMs } = this.paths.scheduler
      this.freeAtMs = Math.max(this.freeAtMs, nowMs) + frame.length / this.from.bytesPerMs
      extraMs += this.freeAtMs - nowMs
    }
    const last = this.packets.at(-1)
    if (last?.sentAtMs === this.paths.scheduler.nowMs && extraMs <= last.extraMs) last.frames.push(frame)
    else this.enqueue([frame], extraMs)
  }

  /** The receiver sees the close after the frames under way. Later calls do nothing. */
  seal(reason: string): void {
    if (!this.sealed) this.enqueue([], 0, reason)
    this.sealed = true
  }

  /** Loses all but the first `share` of the frames under way, and holds those up by `lingerMs`. */
  truncate(share: number, lingerMs = 0): void {
    if (this.sealed) return
    let left = Math.floor(share * (sum(this.packets.map(({ frames }) => frames.length)) + 1))
    this.bytes = 0
    this.packets = this.packets.flatMap((packet) => {
      const frames = packet.frames.slice(0, left)
      left -= frames.length
      for (const frame of frames) this.bytes += frame.length
      return frames.length > 0 ? [{ ...packet, frames, dueMs: packet.dueMs + lingerMs }] : []
    })
    this.schedule()
  }

  /** Schedules the first packet afresh, no sooner than `delayMs` from now. */
  schedule(delayMs = 0): void {
    const attempt = ++this.attempt
    const first = this.packets[0]
    if (!first) return
    const { scheduler } = this.paths
    const arrive = (): void => {
      if (attempt === this.attempt) this.deliver(first)
    }
    scheduler.at(Math.max(first.dueMs, scheduler.nowMs + delayMs), arrive, this.to.processState)
  }

  private enqueue(frames: Uint8Array[], extraMs: number, closeReason?: string): void {
    const sentAtMs = this.paths.scheduler.nowMs
    const dueMs = sentAtMs + this.paths.latencyMs(this.from, this.to.host) + extraMs
    if (this.packets.push({ sentAtMs, extraMs, dueMs, frames, closeReason }) === 1) this.schedule()
  }

  private deliver(packet: Packet): void {
    if (this.cut) return this.paths.onceHealed(() => this.schedule(this.paths.latencyMs(this.from, this.to.host)))
    this.packets.shift()
    for (const frame of packet.frames) this.bytes -= frame.length
    this.schedule()
    this.to.receive(packet)
  }
}
