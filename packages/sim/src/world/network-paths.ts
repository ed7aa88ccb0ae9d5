import type { Protocol, Random } from '@rangewave/protocol'
import { drawMs, type Latency } from './random.js'
import type { Scheduler } from './scheduler.js'

/** A machine, as the network sees it. */
export interface Host {
  readonly name: string
  readonly peer: string
  /** False from a power cut until the next boot: nothing answers, not even with a reset. */
  readonly powered: boolean
  /** What each channel from it can carry. */
  readonly bytesPerMs: number
}

/** Sees each frame as it is sent, and returns how many milliseconds to add to its journey. */
export type FrameHook = (from: Host, to: Host, protocol: Protocol, frame: Uint8Array) => number

/** How a world's network behaves. A change takes effect at once. */
export interface NetworkSettings {
  latency: Latency
  dialTimeoutMs: number
  /** How long the last frames of a broken channel may linger. */
  linger: Latency
  onFrame?: FrameHook
}

export const NETWORK_DEFAULTS: Readonly<NetworkSettings> = {
  latency: { minMs: 0.1, maxMs: 2 },
  dialTimeoutMs: 5000,
  linger: { minMs: 0, maxMs: 10_000 },
}

interface Faults {
  delayMs: number
  cut: boolean
}

/** The state of the one-way path between each two hosts. */
export class NetworkPaths {
  private readonly faults = new Map<Host, Map<Host, Faults>>()
  private readonly waiting: (() => void)[] = []

  constructor(
    readonly scheduler: Scheduler,
    readonly random: Random,
    readonly settings: NetworkSettings,
  ) {}

  latencyMs(from: Host, to: Host): number {
    return drawMs(this.random, this.settings.latency) + (this.faults.get(from)?.get(to)?.delayMs ?? 0)
  }

  isCut(from: Host, to: Host): boolean {
    return this.faults.get(from)?.get(to)?.cut ?? false
  }

  impair(from: Host, to: Host, fault: Partial<Faults>): void {
    const outgoing = this.faults.get(from) ?? new Map<Host, Faults>()
    this.faults.set(from, outgoing.set(to, { delayMs: 0, cut: false, ...outgoing.get(to), ...fault }))
  }

  onceHealed(action: () => void): void {
    this.waiting.push(action)
  }

  heal(): void {
    this.faults.clear()
    for (const action of this.waiting.splice(0)) action()
  }
}
